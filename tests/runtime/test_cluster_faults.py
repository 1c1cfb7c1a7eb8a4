"""Workers that die, on a cluster inside this process and with chunks that compute nothing."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

import jaxprog as jp
from jaxprog.studies import runners
from jaxprog.studies.chunks import Layout

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

SETTINGS = {"times": [1, 2, 3], "units": 2, "test_units": 2, "fit": False, "replications": 12}


@pytest.fixture
def cluster(tmp_path):
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": private, "silence_logs": 50}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", local_directory=tmp_path, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


@pytest.fixture
def chunks(monkeypatch, tmp_path):
    """Sets how often the chunk that starts at each replication is given up, as Dask does after too many deaths."""

    def give_up(times, seconds=0):
        def run_chunk(job, layout, indices):
            time.sleep(seconds)
            with (log := tmp_path / f"tries-{indices[0]}").open("a") as file:
                file.write(".")
            if log.stat().st_size <= times.get(indices[0], 0):
                raise distributed.KilledWorker("chunk", SimpleNamespace(address="here"), 3)
            return {name: np.zeros(len(indices)) for name in ("failed", "health:bias", "health:squared_error")}

        monkeypatch.setattr(runners, "run_chunk", run_chunk)

    monkeypatch.setattr(runners, "layout_of", lambda job, budget: Layout(False, 4, 1, 1))
    return give_up


def test_a_chunk_that_keeps_killing_workers_fails_alone_and_is_tried_again_later(cluster, chunks, tmp_path):
    chunks({0: 1, 4: 2})
    options = SETTINGS | {"client": cluster[1], "folder": tmp_path / "kept"}
    with pytest.warns(jp.JaxprogWarning) as caught:
        result = jp.study(jp.WienerProcess(), **options)
    assert "4 replications crashed their workers repeatedly" in str(caught[0].message)
    assert np.flatnonzero(result.by_replication().failed).tolist() == [4, 5, 6, 7]
    assert set(result.to_frame().replications) == {8}
    assert jp.study(jp.WienerProcess(), **options).failed == 0


def test_a_study_with_no_workers_left_says_so_and_ends(cluster, chunks, monkeypatch):
    chunks({}, seconds=0.2)
    monkeypatch.setattr("jaxprog.runtime.cluster._POLL_SECONDS", 0.05)
    monkeypatch.setattr(runners, "_checked", lambda layout, budget: cluster[0].scale(0) or layout)
    with (
        dask.config.set({"jaxprog.worker-wait": "0.3s"}),
        pytest.warns(jp.JaxprogWarning, match="no workers left.*within 0.3 s"),
        pytest.raises(jp.InputError, match=r"no workers for 0\.3 s"),
    ):
        jp.study(jp.WienerProcess(), **SETTINGS | {"replications": 80}, client=cluster[1])
