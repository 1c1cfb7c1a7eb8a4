"""A quick form of each paper's studies, and the trials whose figures the manual gives."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import events, papers, trial

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")]
ROOT = Path(__file__).parents[1]


def figures(page, start):
    """The numbers in the cells after the first, of the table's row that starts so."""
    [row] = [line for line in (ROOT / page).read_text(encoding="utf-8").splitlines() if line.startswith(f"| {start}")]
    return [float(each) for each in re.findall(r"[\d.]+", row.split("|", 2)[2])]


@pytest.mark.parametrize("study", papers.STUDIES)
@pytest.mark.optimised
def test_a_study_agrees_with_its_references(study, data):
    results = list(papers.results(study, quick=True))
    rows = [each for each in results if isinstance(each, papers.Row)]
    assert any(row.tolerance is not None for row in rows)
    assert [row for row in rows if not (row.holds and np.isfinite(row.ours))] == []
    for plot in (each for each in results if isinstance(each, papers.Plot)):
        plot.figure.savefig(io.BytesIO())
        assert (ROOT / "docs/figures" / f"{plot.name}.png").exists()


@pytest.mark.parametrize(
    ("folder", "row", "early"),
    [("trial", "development", False), ("trial_more", "held-out", False), ("trial_more", "held-out", True)],
)
@pytest.mark.optimised
def test_auto_scores_what_the_manual_says(folder, row, early, data, x64):
    found = trial.overall(dict(trial.trials(data / folder, early=early)).values())
    ratio, covered = figures("docs/auto.md", f"**{row} sets")[2 * early :][:2]
    # The data and the folds are fixed, so only rounding may differ.
    assert found == pytest.approx((ratio, covered), abs=0.011)
    if row == "held-out":
        readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
        assert f"{ratio:.2f} times" in readme and f"cover {covered:.0%}" in readme


@pytest.mark.parametrize(("name", "row"), [("engines_fd001", "engines FD001"), ("liver_pbc", "liver")])
@pytest.mark.optimised
def test_recorded_failures_score_what_the_manual_says(name, row, data, x64):
    found = events.scores(name, pd.read_csv(data / "events/sets.csv", index_col="name").loc[name])
    # Networks are trained, so rounding grows.
    assert found["brier"] == pytest.approx(figures("docs/recorded-failures.md", row)[0], rel=0.05)
