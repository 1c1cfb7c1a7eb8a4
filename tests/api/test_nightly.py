"""A state that is updated every night from files that change. All data is simulated."""

import io
import sys
import zlib

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp
from benchmarks import samples
from jaxprog.runtime.cache_folder import remove_damaged

DAY = pd.Timestamp("2024-03-01")
WIENER = jp.WienerProcess(drift=0.01, drift_sd=0.002, diffusion=0.01, noise_sd=0.02)
TWO_SENSORS = jp.StateSpaceModel(
    initial_mean=[0.0],
    initial_sd=0.05,
    step=lambda x, t, dt, load: x + 0.01 * dt,
    process_sd=0.01,
    measure=lambda x, t, load: jnp.array([x[0], 5 - 3 * x[0]]),
    noise_sd=[0.02, 0.05],
    health=lambda x, t, load: x[0],
)


def night(day, units="ABC"):
    return pd.DataFrame({"Pump": list(units), "Hours": 24.0 * day, "Wear (mm)": 0.24 * day, "Flow": 5 - 0.72 * day})


def fleet_of(table, value=("Wear (mm)", "Flow"), time="Hours"):
    return jp.Fleet.from_frame(table, unit="Pump", time=time, value=list(value))


HISTORY, TONIGHT = pd.concat(map(night, range(1, 4))), night(4)
FILES = {
    "swapped": TONIGHT[["Flow", "Pump", "Wear (mm)", "Hours"]].to_csv(index=False),
    "new sensor first": TONIGHT.assign(Noise=7.0).iloc[:, [0, 1, 4, 2, 3]].to_csv(index=False),
    "upper case": TONIGHT.rename(columns=str.upper).iloc[:, ::-1].to_csv(index=False),
    "no unit in brackets": TONIGHT.rename(columns={"Wear (mm)": "wear"}).iloc[:, ::-1].to_csv(index=False),
    "with an index": TONIGHT.iloc[::-1, ::-1].to_csv(),
    "semicolons": TONIGHT.to_csv(index=False, sep=";", decimal=","),
    "title and byte order mark": "\ufeffNightly export\n\n" + TONIGHT.to_csv(index=False, lineterminator="\r\n"),
    "whole history again": pd.concat([HISTORY, TONIGHT]).iloc[:, ::-1].to_csv(index=False),
}


@pytest.fixture(scope="module")
def state():
    return jp.track(TWO_SENSORS, fleet_of(HISTORY))


@pytest.mark.parametrize("name", FILES)
def test_tonights_columns_are_matched_by_name(name, state, tmp_path):
    (path := tmp_path / "tonight.csv").write_bytes(FILES[name].encode())
    assert_allclose(jp.update(state, jp.read(path, value="*")).health, jp.update(state, fleet_of(TONIGHT)).health)


def test_tonights_clock_is_converted_or_refused(state):
    with pytest.warns(jp.JaxprogWarning, match="multiplied by 24"):
        assert_allclose(jp.update(state, fleet_of(TONIGHT.assign(Days=4), time="Days")).time, 96)
    for words, column in {"have dates, but the state": {"Date": DAY}, "different clocks": {"Cycles": 9}}.items():
        with pytest.raises(jp.InputError, match=words):
            jp.update(state, fleet_of(TONIGHT.assign(**column), time=min(column)))


def test_a_fit_and_its_model_take_channels_by_name(tmp_path):
    training = jp.simulate(TWO_SENSORS, 24.0 * np.arange(1, 9), 8).to_frame()
    training.columns = ["Pump", "Hours", "Wear (mm)", "Flow"]
    jp.save(
        tmp_path / "fit",
        jp.fit(TWO_SENSORS, fleet_of(training), freeze=["initial_mean", "initial_sd"], uncertainty=False),
    )
    fit, swapped = jp.load(tmp_path / "fit", like=TWO_SENSORS), fleet_of(HISTORY, ["Flow", "Wear (mm)"])
    for source in (fit, fit.model):
        assert_allclose(jp.track(source, swapped).health, 0.72, atol=0.02)
    with pytest.warns(jp.JaxprogWarning, match="results are 'Hours'"):
        assert_allclose(jp.track(fit, fleet_of(HISTORY.assign(Days=HISTORY.Hours / 24), time="Days")).time, 72)


@pytest.mark.parametrize("dated", [False, True])
def test_units_that_stop_reporting_are_stale_until_they_are_retired(dated, command, tmp_path):
    def run(table, *flags):
        table = table.assign(Hours=DAY + pd.to_timedelta(table.Hours, "h")) if dated else table
        table.drop(columns="Flow").to_csv(tmp_path / "tonight.csv", index=False)
        files = tmp_path / "tonight.csv", "--fit", tmp_path / "fit", "--state", tmp_path / "state"
        code, out, told = command("predict", *files, "--threshold", 4, "--format", "csv", *flags)
        assert code == 0
        return dict(pd.read_csv(io.StringIO(out))[["unit", "status"]].values), told

    jp.save(tmp_path / "fit", WIENER)
    run(pd.concat(map(night, range(4))))
    assert set(run(night(4, "AB"))[0].values()) == {"ok"}
    statuses, told = run(pd.concat(night(day, "AB") for day in range(5, 12)), "--within", 400)
    assert statuses == {"A": "ok", "B": "ok", "C": "stale"} and "stopped reporting make" in told
    for _ in range(2):
        assert run(night(12, "AB"), "--retire", "stale")[0] == {"A": "ok", "B": "ok"}
    assert list(run(night(13, "AB"), "--retire", "A")[0]) == list(jp.load(tmp_path / "state").units) == ["B"]


@pytest.mark.parametrize("path", sorted((samples.FOLDER / "format-2").glob("*.state")), ids=lambda path: path.stem)
def test_retiring_from_any_kind_of_state_leaves_the_other_units_as_they_were(path):
    state = jp.load(path, like=(samples.own_model(), samples.own_rate()))
    rest = jp.retire(state, state.units[:1])
    pd.testing.assert_frame_equal(rest.to_frame(), state.to_frame()[1:].reset_index(drop=True))
    if path.stem in ("own", "wiener", "prior-fitted", "weibull"):
        later = samples.fleet(3, 9, 1).keep(np.tile(np.arange(9) == 8, 3))
        assert_allclose(jp.update(rest, later.take([1, 2])).health, jp.update(state, later).health[1:], rtol=1e-3)


def test_a_table_that_cannot_be_written_leaves_the_state_as_it_was(command, tmp_path, monkeypatch):
    class FullDisk(io.StringIO):
        def flush(self):
            raise OSError(28, "No space left on device")

    jp.save(tmp_path / "fit", WIENER)
    HISTORY.drop(columns="Flow").to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.setattr(sys, "stdout", FullDisk())
    files = tmp_path / "a.csv", "--fit", tmp_path / "fit", "--state", tmp_path / "state"
    assert command("predict", *files, "--threshold", 4)[0] == 2 and not (tmp_path / "state").exists()


@pytest.mark.parametrize("out", [".", "absent/a.html", "a" * 300])
def test_a_report_that_cannot_be_written_is_refused_before_anything_is_read(out, command, tmp_path):
    code, _, told = command("report", tmp_path / "absent.csv", "--threshold", 4, "--out", tmp_path / out)
    assert code == 2 and "Cannot write" in told


def test_a_cache_entry_that_was_cut_short_is_removed(tmp_path):
    entry = zlib.compress(bytes(range(256)) * 9)
    for name, contents in {"whole": entry, "cut": entry[:-9], "empty": b""}.items():
        (tmp_path / f"{name}-cache").write_bytes(contents)
    remove_damaged(tmp_path)
    assert [path.name for path in tmp_path.glob("*-cache")] == ["whole-cache"]
    (tmp_path / "whole-cache").write_bytes(entry[:20])
    remove_damaged(tmp_path)
    assert not list(tmp_path.glob("*-cache"))


def test_a_night_that_comes_in_a_file_for_each_unit_makes_none_stale():
    names = [f"pump {number}" for number in range(8)]
    state = jp.track(WIENER, fleet_of(pd.concat(night(day, names) for day in range(3)), ["Wear (mm)"]))
    for name in names:
        state = jp.update(state, fleet_of(night(3, [name]), ["Wear (mm)"]))
    assert_allclose(state.silence, [0] * 8)
