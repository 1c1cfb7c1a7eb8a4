"""`auto` on a destructive test: the path model that the specimens favour."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.errors import listing
from jaxprog.inference.fitting.space import frozen
from jaxprog.inference.fitting.stress_start import with_stress_started
from jaxprog.methods.state_space.predictor import Filtered
from jaxprog.methods.state_space.problem import user_rows
from jaxprog.model.stress import Arrhenius, Stress
from jaxprog.models.paths.least_squares import PATHS, RESPONSES, path_criteria
from jaxprog.models.paths.model import PathModel
from jaxprog.numerics.draws import Key
from jaxprog.qualification.stress_choice import in_words, usual_law, varying_loads
from jaxprog.results.fit import Fit
from jaxprog.results.summaries import SummaryTable
from jaxprog.runtime.compilation import call_compiled, low_optimisation

_LEAST_SPECIMENS, _MOST_LAWS, _SHOWN = 8, 3, 5


def is_destructive(fleet: Fleet) -> bool:
    """Whether each unit was read once, and in groups at set ages. A snapshot of units in service has no such groups."""
    seen = fleet.usable[:, 0]
    if seen.sum() < _LEAST_SPECIMENS or np.bincount(fleet.owner[seen]).max() > 1 or not np.ptp(fleet.values[seen, 0]):
        return False
    return 2 <= len(np.unique(fleet.time[seen])) <= seen.sum() / 2


def fit_destructive(fleet: Fleet, key: Key, **options: Any) -> Fit:
    ranked = ranked_paths(fleet)
    fit, (_, best) = Filtered(ranked[0][1]).fit(fleet, key, **options), ranked[0]
    table: dict[str, list] = {
        "path": [str(model.path) for _, model in ranked[:_SHOWN]],
        "response": [model.response for _, model in ranked[:_SHOWN]],
        "BIC above the lowest": [f"{gap:.1f}" for gap, _ in ranked[:_SHOWN]],
    }
    laws = f" with {in_words(best.stress)}" if best.stress else ""
    told = (
        f"Each unit was read once, so auto treated the data as a destructive test and chose among path models{laws}."
        " Models whose BIC is within about 6 of the lowest fit about equally well, but may give very different lives."
        " Compare them with jp.compare_models."
    )
    unused = [name for name in fleet.labels.loads if name not in best.load_names]
    notes = (f"auto did not use {listing(unused)}.",) if unused else ()
    return dataclasses.replace(fit, details=(told, SummaryTable.of(table)), notes=fit.notes + notes)


def ranked_paths(fleet: Fleet, stress: tuple[Stress, ...] | None = None) -> list[tuple[float, PathModel]]:
    """The candidates, best first, with their BIC above the lowest. Censored readings count at their limits.

    Without `stress`, a temperature always gets a law, and any other load one if that lowers the BIC.
    """
    once = fleet.keep(fleet.usable[:, 0])
    laws = _distinct_laws(once) if stress is None else stress
    loads = once.loads[:, [once.labels.loads.index(name) for name in PathModel(stress=laws).load_names]]
    once = once.keep(np.isfinite(loads).all(1))
    started = with_stress_started(*frozen(PathModel(stress=laws), ()), user_rows(PathModel(stress=laws), once)).stress
    columns = [once.loads[:, once.labels.loads.index(law.load)] for law in started]
    exposures = [
        law.exposure(np.where(law.runs(load), load, law.reference or 0))
        for law, load in zip(started, columns, strict=True)
    ]
    ages = once.time * np.prod([law.runs(load) for law, load in zip(started, columns, strict=True)], axis=0)
    options = [(True,) if stress is not None or isinstance(law, Arrhenius) else (False, True) for law in laws]
    uses = np.array(list(itertools.product(*options)), bool)
    given = (
        np.reshape(exposures, (len(laws), len(ages))),
        np.array([getattr(law, law.coefficient_name) for law in started]),
    )
    with jax.enable_x64(True), low_optimisation():
        criteria = np.asarray(call_compiled(path_criteria, ages, once.values[:, 0], *given, uses))
    best = int(criteria.min((1, 2)).argmin())
    chosen = tuple(itertools.compress(laws, uses[best]))
    models = [PathModel(path, response=response, stress=chosen) for response in RESPONSES for path in PATHS]  # type: ignore[arg-type]
    gaps = criteria[best].ravel() - criteria.min()
    return [(float(gaps[place]), models[place]) for place in np.argsort(gaps, kind="stable") if gaps[place] < np.inf]


def _distinct_laws(fleet: Fleet) -> tuple[Stress, ...]:
    """A law for each load that varies and does not just follow the others, temperatures first."""
    laws: list[Stress] = []
    usual = sorted(
        (usual_law(fleet, name) for name in varying_loads(fleet)), key=lambda law: not isinstance(law, Arrhenius)
    )
    for law in usual:
        table = fleet.loads[fleet.time > 0][:, [fleet.labels.loads.index(each.load) for each in (*laws, law)]]
        conditions = np.unique(table[np.isfinite(table).all(1)], axis=0)
        is_new = not laws or len(conditions) > len(np.unique(conditions[:, :-1], axis=0))
        if len(laws) < _MOST_LAWS and is_new:
            laws.append(law)
    return tuple(laws)
