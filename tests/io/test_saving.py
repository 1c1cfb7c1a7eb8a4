"""Saved files: the samples open and carry on, the format is general, and a bad file or a kill does no harm."""

import dataclasses
import inspect
import io
import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxprog as jp
from benchmarks import samples
from jaxprog.io.storage import records
from jaxprog.io.storage.archive import VERSION
from jaxprog.runtime.atomic import atomic_write
from jaxprog.studies.folder import _changes, _plain

SAMPLES = sorted(samples.FOLDER.glob("format-*/*.fit"))
each_sample = pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")


def load(path):
    return jp.load(path, like=(samples.own_model(), samples.own_rate()))


def test_every_kind_has_a_sample():
    assert set(samples.kinds()) == {path.stem for path in SAMPLES if path.parent.name == f"format-{VERSION}"}


@each_sample
def test_a_sample_opens_and_predicts_what_it_did(path):
    fit, state = load(path), load(path.with_suffix(".state"))
    recorded = json.loads(path.with_suffix(".json").read_text())
    units = len(samples.training(path.stem))
    readings = f"{24 * units} readings of " * (path.stem not in ("weibull", "log-normal"))
    assert f"fitted to {readings}{units} units" in fit.summary()
    np.testing.assert_allclose(state.health, recorded["health"], rtol=1e-6)
    np.testing.assert_allclose(
        jp.predict(fit, state, samples.threshold(path.stem)).quantile(samples.LEVELS), recorded["lives"], 0.01
    )


@each_sample
@pytest.mark.sampled(3)
def test_saved_loaded_and_fed_in_pieces_predicts_what_one_batch_does(path, tmp_path):
    fit, fleet, options = load(path), samples.fleet(3, 8, 1, path.stem), samples.kinds()[path.stem][2]
    state = jp.track(fit, fleet.select(fleet.units[:2]).until(30), **options)
    for piece in (fleet.until(50), fleet.keep(fleet.time > 50)):
        jp.save(tmp_path / "state", state)
        state = jp.update(load(tmp_path / "state"), piece)
    batch = jp.track(fit, fleet, **options)
    pieces, whole = (
        jp.predict(fit, each, samples.threshold(path.stem)).quantile(samples.LEVELS) for each in (state, batch)
    )
    has_particles = '"resample_below"' in json.dumps(document_of(tmp_path / "state"))
    np.testing.assert_allclose(pieces, whole, rtol=0.1 if has_particles else 1e-3)


@pytest.mark.parametrize("kept", sorted(samples.FOLDER.glob("study-format-*")), ids=lambda path: path.name)
def test_a_finished_study_opens_without_running_anything(kept, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxprog.studies.runners.run_chunk", None)
    monkeypatch.setattr("jaxprog.studies.folder.version", lambda package: "99.0")
    table = samples.study(shutil.copytree(kept, tmp_path / "study")).to_frame()
    expected = pd.read_csv(kept / "summary.csv")
    pd.testing.assert_frame_equal(table[expected.columns], expected)


def test_a_study_from_before_its_settings_gained_fields_is_the_same_study():
    def changes(old, new):
        return list(_changes("", old, _plain(new)))

    old = {"type": "ParticleFilter", "particles": 256.0, "resample_below": 0.5, "proposal": {"type": "ModelProposal"}}
    old["rejuvenate"] = True
    assert changes(old, jp.ParticleFilter(256)) == []
    assert changes(old, jp.ParticleFilter(256, resampler="residual")) == ["resampler was None and is now residual"]
    method = _plain(jp.StochasticEM()) | {"filter": old}
    assert changes(method, jp.StochasticEM()) == []
    assert changes(method | {"filter": old | {"particles": 64.0}}, jp.StochasticEM()) != []
    sampler = {"type": "NUTS", "draws": 64.0, "warmup": 300.0, "samples": 500.0, "chains": 4.0, "acceptance": 0.9}
    assert changes(sampler, jp.NUTS()) == []


def test_no_two_records_share_a_name():
    modules = [module for name, module in sys.modules.copy().items() if name.startswith(records._ALLOWED)]
    kinds = {kind for module in modules for kind in vars(module).values() if records.is_record(kind)}
    ours = {kind for kind in kinds if kind.__module__.startswith(records._ALLOWED) and kind.__name__[0] != "_"}
    ours = {kind for kind in ours if not inspect.isabstract(kind)}
    assert ours == set(records.catalogue().values())


class Pair(NamedTuple):
    left: object
    right: object = "added later"


class Custom(jp.WienerProcess):
    extra: object = None


def document_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("jaxprog.json"))


def rewrite(path, change, entries=()):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(parts["jaxprog.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in (parts | {"jaxprog.json": json.dumps(document)} | dict(entries)).items():
            archive.writestr(name, contents)


@pytest.fixture
def saved(tmp_path):
    trace = {"drift": np.linspace(0, 1, 100)}
    jp.save(tmp_path / "fit", jp.Fit(jp.WienerProcess(drift=0.1), -1.5, True, 100, ("drift",), 2, 9, trace=trace))
    return tmp_path / "fit"


def test_any_tree_comes_back_exactly(tmp_path):
    shared = np.random.default_rng(0).normal(size=(9, 9)).astype(np.float32)
    arrays = shared, shared, np.zeros((0, 3), int), np.array([2**64 - 1], np.uint64), np.array([np.nan, -np.inf, 0.1])
    plain = {"dict": [1, 2**70, -0.0, np.inf, None, True, "ü\ud800"], "3": (np.float32(0.1), np.bool_(True), ())}
    jp.save(tmp_path / "a", Custom(extra=(arrays, Pair(plain), np.array(["007", 7], object), jax.random.key(3))))
    back, pair, names, key = jp.load(tmp_path / "a", like=(Custom, Pair)).extra
    assert repr(pair) == repr(Pair(plain)) and names.tolist() == ["007", 7] and back[0] is back[1]
    np.testing.assert_array_equal(jax.random.key_data(key), [0, 3])
    for found, expected in zip(back, arrays, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_saving_what_was_loaded_gives_the_same_bytes(saved, tmp_path):
    jp.save(tmp_path / "again", jp.load(saved))
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


def test_a_users_code_is_asked_for_and_the_numbers_come_from_the_file(tmp_path):
    model = samples.own_model().replace(noise_sd=0.7)
    jp.save(tmp_path / "a", model)
    with pytest.raises(jp.InputError, match=r"your own StateSpaceModel.step.*like=model"):
        jp.load(tmp_path / "a")
    assert eqx.tree_equal(load(tmp_path / "a"), model)
    jp.save(tmp_path / "b", Custom(drift=3))
    with pytest.raises(jp.InputError, match="your own Custom"):
        jp.load(tmp_path / "b")
    assert eqx.tree_equal(jp.load(tmp_path / "b", like=Custom()), Custom(drift=3))


def test_a_field_added_since_takes_its_default(saved):
    def older(document):
        del document["contents"]["fields"]["trace"], document["contents"]["fields"]["model"]["fields"]["clock"]

    rewrite(saved, older)
    assert jp.load(saved).trace == {} and eqx.tree_equal(jp.load(saved).model, jp.WienerProcess(drift=0.1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document.update(version=VERSION + 1), "newer jaxprog.*Upgrade"),
        (lambda document: document.update(format="other"), "damaged"),
        (lambda document: document.update(contents=3), "no fit, state or model"),
        (lambda document: document["contents"].update({"class": "this.Zen"}), "this jaxprog lacks"),
        (lambda document: document["contents"].update({"class": "Folder"}), "this jaxprog lacks"),
        (lambda document: document["contents"]["fields"].update(colour=1), "has colour"),
        (lambda document: document["contents"]["fields"].pop("unit_count"), "has no unit_count"),
        (lambda document: document["contents"]["fields"]["model"]["fields"].update(noise_sd=-1.0), "negative"),
    ],
)
def test_a_newer_or_altered_file_is_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(jp.InputError, match=message):
        jp.load(saved)
    assert "this" not in sys.modules


def test_pickles_are_refused(saved):
    array = io.BytesIO()
    np.save(array, np.array([{}], object), allow_pickle=True)
    rewrite(saved, lambda document: None, {"arrays/0.npy": array.getvalue()})
    for contents in (saved.read_bytes(), pickle.dumps({})):
        saved.write_bytes(contents)
        with pytest.raises(jp.InputError, match="damaged"):
            jp.load(saved)


def test_no_damaged_byte_changes_a_fit_in_silence(saved):
    whole, fit, refused = saved.read_bytes(), jp.load(saved), 0
    for at in range(0, len(whole), 5):
        for contents in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :]):
            saved.write_bytes(contents)
            try:
                assert eqx.tree_equal(jp.load(saved), fit)
            except jp.InputError:
                refused += 1
    assert refused > len(whole) / 4


def test_wrong_arguments(tmp_path):
    model = jp.WienerProcess()
    for call, message in {
        lambda: jp.save(model, tmp_path / "a"): "a path and then",
        lambda: jp.save(tmp_path / "gone" / "a", model): "Cannot write",
        lambda: jp.save(tmp_path, model): "not an ordinary file",
        lambda: jp.load(tmp_path / "a"): "Cannot read",
        lambda: jax.grad(lambda x: jp.save(tmp_path / "a", dataclasses.replace(model, drift=x)))(1.0): "inside jax",
    }.items():
        with pytest.raises(jp.InputError, match=message):
            call()


def test_an_error_in_mid_write_leaves_the_old_file_and_nothing_else(saved):
    whole = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt), atomic_write(saved) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert saved.read_bytes() == whole and list(saved.parent.iterdir()) == [saved]


def test_a_kill_in_mid_write_leaves_the_old_file(saved):
    # A bare package stands in for jaxprog, so that the child need not load JAX.
    program = f"""
import os, sys, types
sys.modules["jaxprog"] = types.ModuleType("jaxprog")
sys.modules["jaxprog"].__path__ = {jp.__path__!r}
from jaxprog.runtime.atomic import atomic_write
with atomic_write({str(saved)!r}) as file:
    file.write(b"half")
    file.flush()
    os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 9
    assert jp.load(saved).log_likelihood == -1.5


@pytest.mark.parametrize("name", ["particles", "heavy-tails"])
def test_format_1_draws_carry_on_in_the_units_of_the_estimate(name):
    """Version 0.1.0 wrote these states, whose draws each had internal units of their own, and predicted these lives."""
    folder = samples.FOLDER / "draws-format-1"
    state, later = jp.load(folder / f"{name}.state"), samples.fleet(2, 8, seed=1)
    fit = jp.load(folder / f"{name}.fit")
    lives = jp.predict(fit, jp.update(state, later.keep(later.time > 50)), samples.THRESHOLD).quantile(samples.LEVELS)
    np.testing.assert_allclose(lives, json.loads((folder / f"{name}.json").read_text()), rtol=1e-3)
