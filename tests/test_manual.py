"""The manual: its links, and its examples, docstrings and notebooks, each run and held to what the text says."""

import doctest
import functools
import inspect
import re
from operator import attrgetter
from pathlib import Path
from typing import Never

import jax
import jax.numpy as jnp
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import jaxprog as jp
from tools.reference import public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def recovers(fit, truth, *names):
    return all(abs(fit.parameters[name] - attrgetter(name)(truth)) < 3.5 * fit.standard_errors[name] for name in names)


def holds(share, count, chance=0.9):
    return abs(share - chance) < 3.5 * (chance * (1 - chance) / count) ** 0.5


def crack_error(life, threshold):
    """The median relative error in the age at failure, over the measured cracks that reach the threshold."""
    cracks = [jp.alloy_a().select([unit]) for unit in life.units]
    ends = [np.interp(threshold, each.values[:, 0], each.time, right=np.nan) for each in cracks]
    return np.nanmedian(np.abs((life.time + life.quantile(0.5)) / ends - 1))


def near(value, expected, share):
    return bool(np.all(np.abs(np.divide(value, expected) - 1) < share))


# What must be true of the names that each page's examples leave behind.
CLAIMS = {
    "README.md": ["crack_error(life, 1.6) < 0.05", "near(slopes.drift, -25 / 1.26**2, 0.1)"],
    "auto.md": ["crack_error(life, 1.3) < 0.06", "near(np.median(np.diff(told.quantile([0.05, 0.95]))), 0.22, 0.5)"],
    "backtests.md": ["holds(result.scores()['coverage'], 12)", "result.scores()['mae'] < 0.01"],
    "capacitors.md": ["near(model.new_esr(np.array([0, 40, 85])), [0.090, 0.050, 0.042], 0.02)"],
    "data-files.md": [
        "list(fleet.units) == ['007', '008']",
        "fleet.values[fleet.observed, 0].tolist() == [0.02, 0.31, 0.27]",
    ],
    "decisions.md": [
        "near(np.dot(*zip(*enumerate(life.failure_count(2)))), life.cdf(2)[life.status != 'failed'].sum(), 1e-3)",
        "'21 units' in Path('cracks.html').read_text()",
    ],
    "life-tables.md": [
        "near(fit.parameters['share'], [0.2, 0.8], 0.35)",
        "bounds.lower[2] < 0.8 * np.exp(-(0.5**6)) < bounds.upper[2]",
    ],
    "fusion.md": ["crack_error(jp.predict(fit, running, 1.4), 1.4) < 0.08"],
    "gamma.md": ["recovers(fit, truth, 'drift', 'noise_sd', 'clock.growth')"],
    "getting-started.md": ["crack_error(life, 1.6) < 0.05", "(state.time > 0.08).all()"],
    "inside-jax.md": [
        "near(drift.network(jnp.array([0.5])), 1, 0.15)",
        "near(sampler.get_samples()['drifts'].mean(0), drifts, 0.25)",
        "near(slopes.drift, -25 / 1.26**2, 0.1)",
    ],
    "leds.md": ["str(result) == 'L70(6k) > 36,000 h'", "near(np.median(l70[:, 1]), 98_346, 0.2)"],
    "loads.md": ["recovers(fit, truth, 'drift', 'noise_sd')", "near(fit.model.stress[0].activation_energy, 0.85, 0.1)"],
    "non-gaussian.md": [
        "fit.converged and recovers(fit, Shocks(), 'drift', 'diffusion', 'rate', 'size')",
        "abs(history.log_likelihood.sum() - fit.log_likelihood) < 6",
    ],
    "path-models.md": [
        "near(fit.model.stress[0].activation_energy, 0.9, 0.35)",
        "near(fit.model.intercept, 4.5, 0.02)",
    ],
    "physics.md": ["crack_error(jp.predict(fit, cracks.until(0.06), 1.6), 1.6) < 0.05"],
    "policies.md": [
        "best.cost_rate < min(result.cost_rate, 0.9 * best.age_cost_rate)",
        "own.cost_rate < 0.9 * best.age_cost_rate",
        "replay.failure_rate < 0.25 * replay.replacement_rate",
    ],
    "qualification.md": [
        "len(trial) == 90",
        "near(plan.standard_error, 0.223, 0.02)",
        "checks.p_value > 0.001",
        "near(checks.residuals['residual'].std(), 1, 0.2)",
    ],
    "recorded-failures.md": [
        "fit.model.sensors().weight.abs().argmax() == 0",
        "recovers(joint, truth, 'drift', 'association')",
    ],
    "saving.md": ["near(state.health, cracks.values[np.isclose(cracks.time, 0.04), 0], 0.03)"],
    "screening.md": ["abs(life.quantile(0.5)[0] - 1100) < 50", "life.status[0] != 'ok'"],
    "studies.md": ["near(result.to_frame().set_index('metric').value['coverage'], 0.85, 0.12)"],
    "uncertainty.md": ["near(jp.track(robust, fleet).health, 8.1, 0.05)", "jp.track(truth, fleet).health < 4"],
    "wiener.md": [
        "recovers(fit, truth, 'noise_sd', 'clock.exponent')",
        "near(pooled.model.drift, 1, 0.25)",
        "near(np.median(latest.life.quantile(0.5)), 18, 0.35)",
    ],
    "your-own-model.md": [
        "recovers(fit, model, 'noise_sd')",
        "0.1 < cracks.parameters['spread.speed'] < 0.3",
        "near(np.median(life.quantile(0.5) / fleet.remaining_life), 1, 0.2)",
    ],
}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_front_page_lists_every_other():
    front = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.name}" not in front] == ["index.md"]


@pytest.mark.extended
@pytest.mark.filterwarnings("default::jaxprog.JaxprogWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_give_what_they_should(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    pyplot.close("all")
    assert [claim for claim in CLAIMS[page.name] if not eval(claim, globals() | names)] == []


PUBLIC = public_objects()
DOCSTRINGS = {name: inspect.getdoc(thing) or "" for name, thing in PUBLIC.items()}
VERBS = [
    name for name, thing in PUBLIC.items() if re.fullmatch(r"jp(\.core)?\.\w+", name) and not inspect.isclass(thing)
]


@pytest.mark.parametrize("name", VERBS)
def test_a_verb_has_an_example(name):
    code = "".join(each.source for each in doctest.DocTestParser().get_examples(DOCSTRINGS[name]))
    assert re.search(rf"\b{re.escape(name)}\b", re.sub("#.*", "", code))


@pytest.mark.parametrize("name", VERBS)
def test_a_verb_describes_each_argument(name):
    """An argument has an entry under `Args:`, or the sentences above name it in backticks."""
    sentences, _, rest = DOCSTRINGS[name].partition(">>>")[0].partition("\nArgs:\n")
    entries = re.findall(r"(?m)^    \**(\w+(?:, \**\w+)*): \S", re.split(r"\n\n\w", rest)[0])
    described = {*re.findall(r"\w+", " ".join(entries)), *re.findall(r"`(\w+)=?`", sentences)}
    # `**unknown: Never` only exists to refuse a wrong option with a helpful message.
    arguments = [each.name for each in inspect.signature(PUBLIC[name]).parameters.values() if each.annotation != Never]
    assert [each for each in arguments if each not in described] == []


@functools.cache
def run_example(name):
    """The names that a docstring's example leaves behind. A comment in it may name another example to start from."""
    earlier = re.search(r"# After the example of ([\w.]+)\.", DOCSTRINGS[name])
    names = run_example(earlier[1]) if earlier else {"jp": jp, "jax": jax, "jnp": jnp, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], names, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
    assert tried and not failed, f"The example of {name} does not give what it shows."
    return example.globs


@pytest.fixture(scope="module")
def examples_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("examples")


@pytest.mark.extended
@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>>" in text])
def test_a_docstring_shows_what_its_example_gives(name, examples_folder, monkeypatch):
    monkeypatch.chdir(examples_folder)
    run_example(name)
    pyplot.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_saved_with_its_plots(path):
    outputs = [output for cell in nbformat.read(path, as_version=4).cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    # A warning or a traceback would name the folders of the machine that ran it.
    assert [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"] == []


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPROG_QUICK", "1")
    monkeypatch.setenv("JAXPROG_DATA", str(tmp_path / "absent"))
    notebook = nbformat.read(path, as_version=4)
    # As in conftest.py, so that the kernel finds the programs that other tests have compiled.
    same_level = "from jaxprog.runtime import compilation; compilation._LOW_OPTIONS = ()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(same_level))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))
