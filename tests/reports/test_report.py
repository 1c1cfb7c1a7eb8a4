"""The HTML report, in a real browser; and the command line's decisions and help."""

import io
import os
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import typer
from playwright.sync_api import sync_playwright

import jaxprog as jp
from benchmarks import bounds
from jaxprog import cli

TRUTH = jp.WienerProcess(drift=0.1, drift_sd=0.02, diffusion=0.05, noise_sd=0.05, initial_sd=0.1)
MARKUP = '</script><img src=x onerror="document.title=1">$\\oops$'


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


@pytest.fixture
def opened(browser):
    """Open a page. It must raise no error and ask for nothing else."""
    page, troubles = browser.new_page(viewport={"width": 1000, "height": 800}), []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda message: troubles.append(message.text))
    page.on(
        "request",
        lambda request: request.is_navigation_request() or request.url[:5] == "data:" or troubles.append(request),
    )
    yield lambda path: page.goto(path.as_uri()) and page
    assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.pdf().startswith(b"%PDF") and troubles == []


def running(units):
    table = jp.simulate(TRUTH, np.arange(1.0, 21), units).to_frame().astype({"unit": str})
    table.loc[(table.unit == "3") & (table.time == 7), "value"] = 500
    return table.replace({"unit": {"3": MARKUP}}).rename(columns={"value": f"wear {MARKUP}"})


@pytest.mark.extended
def test_a_running_fleet(opened, tmp_path):
    fleet = jp.Fleet.from_frame(running(30), value=f"wear {MARKUP}")
    with pytest.warns(jp.JaxprogWarning):
        path = jp.report(fleet, tmp_path / "page.html", 2.4, within=3, title=MARKUP)
        life = jp.predict(jp.fit("auto", fleet, threshold=2.4), fleet, 2.4)
    page, first = opened(path), life.ranking(3).query("status != 'failed'").iloc[0]
    assert page.title() == MARKUP and f"confidence: {life.spares(3)}." in page.inner_text(".statements")
    assert page.inner_text("td >> nth=0") == first.unit and f"unit {first.unit}" in page.inner_text("#headline")
    assert MARKUP in page.inner_text("section:has-text('Flagged units') >> td >> nth=0")
    assert "intervals held" in page.inner_text("body") and f"jaxprog {jp.__version__}" in page.inner_text("dl")
    page.fill("#find", "<img")
    assert MARKUP in page.inner_text("#headline") and page.locator("#plot circle").count() == 20
    page.fill("#find", "nobody")
    assert "No unit" in page.inner_text("#found")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")
def test_ten_thousand_units(opened, tmp_path):
    path = jp.report(jp.Fleet.from_frame(running(10_000), value=f"wear {MARKUP}"), tmp_path / "page.html", 2.4)
    page = opened(path)
    assert path.stat().st_size < 1e7 and page.locator("*").count() < 2000
    page.fill("#find", "987")
    assert page.inner_text("#headline").startswith("unit 987")


@pytest.mark.extended
def test_a_life_test_and_the_command_that_repeats_it(opened, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hours, ovens = bounds.once(7)
    fleet = jp.simulate(bounds.BOND, hours, loads={"temp_c": ovens})
    fleet.to_frame().to_csv("bonds.csv", index=False)
    options = "--threshold", 40, "--load", "temp_c=30", "--path", "square-root", "--response", "log"
    assert command("report", tmp_path / "bonds.csv", *options, "--out", "first.html")[0] == 0
    page = opened(tmp_path / "first.html")
    fit = jp.fit(jp.PathModel("square-root", response="log", stress=jp.Arrhenius("temp_c", "celsius")), fleet)
    lower = jp.life_bounds(fit, 40, load=30, one_sided=True).lower[0]
    statements = page.inner_text(".statements")
    assert 0.99 * lower < float(re.search(r"B10 life, at temp_c 30, is over (\d+)", statements)[1]) <= lower
    assert "plausible models" in statements and page.locator("img").count() == 7
    assert str(tmp_path) not in page.content()
    assert command(*shlex.split(page.inner_text("dd >> nth=0"))[1:])[0] == 0
    assert opened(tmp_path / "report.html").inner_text(".statements") == statements
    assert "overwrite" in command("report", "bonds.csv", *options, "--out", "bonds.csv")[2]


@pytest.mark.extended
@pytest.mark.optimised
def test_costs_add_a_policy_to_the_page_and_the_command_recommends_the_same(opened, command, tmp_path):
    fleet = jp.simulate(TRUTH, np.arange(1.0, 21), 20)
    fleet.to_frame().to_csv(tmp_path / "fleet.csv", index=False)
    jp.save(tmp_path / "fit", fit := jp.fit(TRUTH, fleet, uncertainty=None))
    given = tmp_path / "fleet.csv", "--fit", tmp_path / "fit", "--threshold", 2.2, "--replacement-cost", 1
    assert "--inspection-cost, --failure-cost" in command("policy", *given)[2]
    given += "--failure-cost", 8, "--inspection-cost"
    assert "not negative" in command("policy", *given, -1)[2]
    assert "Inspections do not pay" in command("policy", *given, 2)[1]
    code, advice, _ = command("policy", *given, 0.01, "--plot", tmp_path / "costs.png")
    assert code == 0 and advice.startswith("Inspect each unit every") and (tmp_path / "costs.png").exists()

    assert command("report", *given, 0.01, "--within", 60, "--out", tmp_path / "page.html")[0] == 0
    page, life = opened(tmp_path / "page.html"), jp.predict(fit, fleet, 2.2)
    statements, text = page.inner_text(".statements"), page.inner_text("body")
    assert advice.splitlines()[0] in statements and "replace in" in text and "faster than" in text
    assert f"confidence: {life.spares(60, new=jp.lifetime(fit, 2.2))}." in statements
    failed = page.locator("section:has-text('Units that have failed') >> tbody >> td:first-child").all_inner_texts()
    assert failed == list(map(str, life.units[life.status == "failed"])) != []
    words = re.sub("|".join(fit.parameters), "", text)  # The parameters' names are public.
    assert "rest on only" in text and re.findall(r"\bnan\b|\w+_\w+|\w+\(", words) == []


def test_the_command_line_ranks_units_and_counts_spares(command, tmp_path):
    fleet = jp.simulate(TRUTH, np.arange(1.0, 21), 12)
    fleet.to_frame().to_csv(tmp_path / "fleet.csv", index=False)
    jp.save(tmp_path / "model", TRUTH)
    options = "--fit", tmp_path / "model", "--threshold", 3, "--within", 9, "--cost-ratio", 5, "--format", "csv"
    code, out, told = command("predict", tmp_path / "fleet.csv", *options)
    table, life = pd.read_csv(io.StringIO(out)), jp.predict(TRUTH, fleet, 3)
    assert code == 0 and table.p_within.is_monotonic_decreasing and f"confidence: {life.spares(9)}," in told
    np.testing.assert_allclose(table.replace_in, life.replacement_time(5)[table.unit], rtol=0.02)


def test_the_help_names_each_value_and_the_version(command):
    assert command("--version")[:2] == (0, f"jaxprog {jp.__version__}\n")
    for name in typer.main.get_command(cli.app).commands:
        assert not re.search(r"<(str|int|float|list)|\b(TEXT|INTEGER|FLOAT)\b.*column", command(name, "--help")[1])
