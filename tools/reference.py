"""The public interface, as the tables of docs/reference.md give it."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import jaxprog as jp
from jaxprog.results.predictor import Predictor

REFERENCE = (Path(__file__).parents[1] / "docs/reference.md").read_text(encoding="utf-8")
_MODULES = "core", "plots", "metrics", "modelling"
# Arguments that only a fit fills in.
_FITTED = {"learned", "draws", "layers", "slopes", "centres", "consequents", "membership_feedback", "rule_feedback"}


def members(section):
    """The members that a table of the reference promises, by class."""
    rows = REFERENCE.split(f"## {section}\n")[1].split("\n## ")[0].splitlines()
    named = (re.findall(r"`([\w.]+)`", row) for row in rows if row.startswith("| `"))
    return {attrgetter(kind)(jp): names for kind, *names in named}


RESULTS = members("Results") | members("The core")
MEMBERS = RESULTS | members("Members of models")


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("jaxprog.")


def public_objects():
    """Each public function and class, by the name that a program calls it."""
    return {
        f"{prefix}.{name}": each
        for prefix, module in {"jp": jp, **{f"jp.{name}": getattr(jp, name) for name in _MODULES}}.items()
        for name, each in inspect.getmembers(module)
        if not name.startswith("_") and is_ours(each) and name in getattr(module, "__all__", [name])
    }


def parameters(thing):
    """The arguments that a user may give, or None for what only the package makes."""
    is_class = inspect.isclass(thing)
    is_result = is_class and (thing in RESULTS or issubclass(thing, Exception | jp.SurvivalEnsemble))
    if not callable(thing) or (is_result and thing is not jp.core.Readings):
        return None
    hidden = _FITTED if is_class and issubclass(thing, Predictor | jp.Forecaster) else ()
    every = inspect.signature(thing).parameters.values()
    return [each for each in every if each.name not in hidden and not each.name.startswith("_")]
