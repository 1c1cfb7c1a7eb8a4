"""`jaxprog inspect`, `fit`, and `predict` as a nightly job."""

import io
import json
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import jaxprog as jp
from benchmarks import samples
from jaxprog.cli.models import ModelChoice
from jaxprog.runtime.atomic import locked

FIT = samples.FOLDER / "format-1/stress.fit"


@pytest.fixture
def readings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = samples.fleet(8, 16, seed=2).to_frame()
    table.to_csv("all.csv", index=False)
    return table


@pytest.fixture
def predict(command):
    def run(*arguments):
        code, output, messages = command("predict", *arguments, "--format", "csv")
        assert code == 0, messages
        return pd.read_csv(io.StringIO(output), index_col="unit"), messages

    return run


@pytest.mark.extended
def test_a_nightly_job_is_safe_to_run_twice(command, predict, readings, tmp_path):
    code, summary, _ = command("fit", "all.csv", "--model", "wiener", "--out", "fit")
    assert code == 0 and summary.strip() == jp.load("fit").summary()
    job = "night.csv", "--fit", "fit", "--state", "state", "--threshold", "60%"
    for night in (readings[readings.time <= 90], readings[readings.time > 90]):
        night.to_csv("night.csv", index=False)
        once, messages = predict(*job)
        assert f"new readings: {len(night)}" in messages
        kept = (tmp_path / "state").read_bytes()
        twice, messages = predict(*job)
        assert "new readings: 0" in messages and (tmp_path / "state").read_bytes() == kept
        pd.testing.assert_frame_equal(twice, once, check_exact=True)
    pd.testing.assert_frame_equal(twice, predict("all.csv", "--model", "wiener", "--threshold", "60%")[0], rtol=1e-6)

    for changed, message in {("--fit", FIT): "another fit", ("--threshold", "100%"): "100%"}.items():
        code, _, messages = command("predict", *job, *changed)
        assert code == 2 and message in messages and (tmp_path / "state").read_bytes() == kept


def test_a_second_job_on_a_state_waits_or_is_refused(command, predict, readings, tmp_path):
    first = jp.Fleet.from_frame(readings[readings.unit == readings.unit[0]].assign(unit="first"))
    job, holding = ("all.csv", "--fit", FIT, "--state", "state", "--threshold", 1), threading.Event()
    with locked("state", 0):
        code, _, messages = command("predict", *job, "--wait", 0)
        assert code == 2 and "Another job is still using" in messages and not (tmp_path / "state").exists()
    tracked = jp.track(jp.load(FIT), first)

    def earlier_job():
        with locked("state", 0):
            holding.set()
            threading.Event().wait(0.5)
            jp.save("state", tracked)

    (thread := threading.Thread(target=earlier_job)).start()
    holding.wait()
    table, _ = predict(*job)
    thread.join()
    assert len(table) == 9 and "first" in table.index


@pytest.mark.parametrize("format", ["csv", "table"])
def test_redirected_output_keeps_every_letter(command, tmp_path, monkeypatch, format):
    (tmp_path / "a.csv").write_text("unit,time,value\nŁódź,0,1\nŁódź,1,2", encoding="utf-8")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
        command("inspect", tmp_path / "a.csv", "--format", format)
    assert "Łódź" in file.buffer.getvalue().decode()


def test_thresholds_from_a_column_or_a_file(predict, readings):
    limits = pd.Series(np.linspace(1, 1.2, 8), readings.unit.unique(), name="Limit")
    limits.to_csv("limits.csv")
    readings.join(limits, on="unit").to_csv("all.csv", index=False)
    column, file, lowest = (
        predict("all.csv", "--fit", FIT, "--threshold", how)[0] for how in ("limit", "limits.csv", 1)
    )
    pd.testing.assert_frame_equal(column, file)
    assert column.rul_p50.iloc[0] == lowest.rul_p50.iloc[0] and (column.rul_p50 < lowest.rul_p50).iloc[1:].all()


def test_a_future_load_scales_life_by_the_stress_law(predict, readings):
    cool, hot = (predict("all.csv", "--fit", FIT, "--threshold", 1, "--load", f"temp_c={heat}")[0] for heat in (30, 60))
    (law,) = jp.load(FIT).model.stress
    np.testing.assert_allclose(cool.rul_p50 / hot.rul_p50, law.speed(60.0) / law.speed(30.0), rtol=1e-4)


def test_model_options_build_the_model():
    model = ModelChoice(clock="power", stress=["Temp (K)=arrhenius-kelvin"]).build()
    assert (model.name, model.clock.name, model.stress[0].load, model.stress[0].temperature_unit) == (
        "wiener",
        "power",
        "Temp (K)",
        "kelvin",
    )
    assert ModelChoice().build().name == "auto"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--state", "state"], "--state needs a saved fit"),
        (["--fit", FIT, "--model", "gamma"], "--model would have no effect"),
        (["--fit", "all.csv"], "was not written by jp.save"),
        (["--fit", FIT, "--state", FIT], "does not hold a state"),
        (["--model", "auto", "--clock", "power"], "takes no --clock"),
        (["--stress", "temp_c=arrhenius"], "arrhenius-celsius"),
        (["--load", "hot"], "temp_c=55"),
        (["--threshold", "1,4"], "not a number"),
    ],
)
def test_options_that_do_not_go_together(command, readings, arguments, message):
    code, output, messages = command("predict", "all.csv", "--threshold", 1, *arguments)
    assert (code, output) == (2, "") and message in messages


def test_fit_does_not_overwrite_the_readings(command, readings):
    assert command("fit", "all.csv", "--out", "all.csv")[0] == 2 and len(jp.read("all.csv")) == 8


def test_inspect(command, tmp_path):
    (tmp_path / "a.txt").write_text("Test 4\nWear;Serial;Hours\n1,5;007;0\n2,5;007;10\n", encoding="utf-16")
    code, output, _ = command("inspect", tmp_path / "a.txt")
    for fact in ("text, utf-16", "semicolons", "row 2", "long", "1: 007 (as 'Serial')", "2 of 'Wear'", "1 ('Test 4')"):
        assert code == 0 and fact in output
    (row,) = json.loads(command("inspect", tmp_path / "a.txt", "--format", "json")[1])
    assert (row["unit"], row["last_time"], row["last_value"]) == ("007", 10, 2.5)


def test_the_laser_files_give_the_predictions_of_the_clean_one(predict, data):
    def lives(name):
        return predict(data / name, "--threshold", 10, "--model", "wiener")[0].filter(like="rul").to_numpy()

    clean = lives("trial/gaas_laser.csv")
    np.testing.assert_allclose(lives("as_saved/laser_tabs.txt"), clean, rtol=1e-9)
    np.testing.assert_allclose(lives("as_saved/laser_value_first.csv"), clean, rtol=1e-9)
    np.testing.assert_allclose(lives("as_saved/laser_row_per_unit.txt"), clean, rtol=0.02)


@pytest.mark.extended
def test_every_raw_cell_gets_a_row_and_the_doubtful_ones_a_flag(predict, data):
    path = data / "other/nasa_battery_capacity_raw.csv"
    table, messages = predict(path, "--threshold", 1.4, "--model", "wiener")
    assert len(table) == 34 and not table.drop(columns="note").isna().any(axis=None)
    raw = pd.read_csv(path)
    wild = raw.unit[(raw.value == 0) | (raw.groupby("unit").value.diff().abs() > 0.6)].unique()
    assert (table.status[wild] != "ok").all() and table.note[wild].notna().all()
    assert all(name in messages for name in wild)
    assert table.note[["B0005", "B0006", "B0007", "B0018"]].isna().all()
