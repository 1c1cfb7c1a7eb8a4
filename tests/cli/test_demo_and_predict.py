import io
import json

import pandas as pd
import pytest
from matplotlib.image import imread


def test_demo(command, tmp_path):
    code, output, messages = command("demo", "--plot", tmp_path / "fan.png")
    assert (code, len(output.splitlines())) == (0, 8)
    assert "Hudak" in messages
    assert imread(tmp_path / "fan.png").std() > 0.05


def test_lasers(command, data):
    arguments = "predict", data / "trial/gaas_laser.csv", "--threshold", 10, "--model", "wiener", "--format"
    code, output, _ = command(*arguments, "csv")
    table = pd.read_csv(io.StringIO(output), index_col="unit")
    assert (code, len(table), list(table.index[table.status == "failed"])) == (0, 15, [101, 106, 110])
    assert list(table) == ["time", "health", "rul_p05", "rul_p50", "rul_p95", "p_failed", "p_never", "status", "note"]
    assert table.rul_p50[102] == pytest.approx(300, abs=20)
    assert json.loads(command(*arguments, "json")[1])[1]["rul_p50"] == pytest.approx(table.rul_p50[102])


@pytest.mark.parametrize(("extra", "message"), [(["--model", "weiner"], "wiener"), (["--train", "gone.csv"], "gone")])
def test_bad_input_exits_2_with_a_message(command, tmp_path, extra, message):
    (tmp_path / "a.csv").write_text("unit,time,value\na,1,1\na,2,2.1\n")
    code, output, messages = command("predict", tmp_path / "a.csv", "--threshold", 3, *extra)
    assert (code, output) == (2, "")
    assert message in messages
    assert "Traceback" not in messages
