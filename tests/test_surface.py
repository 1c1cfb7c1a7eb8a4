"""Programs written against a release must keep working, so its names, signatures and flags are on record.

After adding to the surface, `python tests/test_surface.py` adds to the record. It never takes anything out.
"""

import dataclasses
import inspect
import re
from operator import attrgetter
from pathlib import Path

import typer

import jaxprog as jp
from jaxprog import cli
from jaxprog.core.names import named_classes
from jaxprog.methods.state_space.tracking import FilterState
from jaxprog.results.predictor import Predictor

RECORD = Path(__file__).with_name("surface.txt")
REFERENCE = (RECORD.parents[1] / "docs/reference.md").read_text(encoding="utf-8")
# Arguments that only a fit fills in.
FITTED = {"learned", "draws", "layers", "slopes", "centres", "consequents", "membership_feedback", "rule_feedback"}


def members(section):
    """The members that a table of the reference promises, by class."""
    rows = REFERENCE.split(f"## {section}\n")[1].split("\n## ")[0].splitlines()
    named = (re.findall(r"`([\w.]+)`", row) for row in rows if row.startswith("| `"))
    return {attrgetter(kind)(jp): names for kind, *names in named}


RESULTS = members("Results") | members("The core")


def arguments(function, hidden=()):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        plain = isinstance(each.default, int | float | str | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}".replace(" ", "") if plain else "=..."
        if each.name not in ("self", *hidden) and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            yield f"{'' if each.kind == each.KEYWORD_ONLY else f'{position}:'}{each.name}{default}"


def public(owner):
    return {name: each for name, each in inspect.getmembers(owner) if not name.startswith("_")}


def surface():
    """Each public name, with the facts about it that a program can rely on."""
    found = {"models": sorted(name for name, kind in named_classes(jp.Model, Predictor).items() if ours(kind))}
    for module in (jp, jp.core, jp.plots, jp.metrics, jp.modelling):
        prefix = "jp" if module is jp else f"jp.{module.__name__.rpartition('.')[2]}"
        for name, each in public(module).items():
            if inspect.ismodule(each) or not ours(each) or name not in getattr(module, "__all__", [name]):
                continue
            is_error = inspect.isclass(each) and issubclass(each, Exception)
            made_by_users = callable(each) and not is_error and (each not in RESULTS or each is jp.core.Readings)
            hidden = FITTED if inspect.isclass(each) and issubclass(each, Predictor | jp.Forecaster) else ()
            found[f"{prefix}.{name}"] = list(arguments(each, hidden)) if made_by_users else []
    for kind, names in (RESULTS | members("Members of models")).items():
        owner = FilterState if kind is jp.State else kind
        fields = [each.name for each in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
        for name in names:
            member = None if name in fields else getattr(owner, name)
            found[f"jp.{'core.' * (kind in members('The core'))}{kind.__name__}.{name}"] = (
                list(arguments(member)) if callable(member) else []
            )
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[f"command:{name}"] = [flag for parameter in command.params for flag in parameter.opts]
    return found


def ours(thing):
    return getattr(thing, "__module__", "").startswith("jaxprog.")


def recorded():
    return {name: facts for name, *facts in map(str.split, RECORD.read_text().splitlines())}


def missing(wanted, present):
    return [
        (name, fact)
        for name, facts in wanted.items()
        for fact in (None, *facts)
        if fact not in ((None, *present[name]) if name in present else ())
    ]


def test_nothing_on_record_is_gone_or_changed():
    # An argument that was required may gain a default.
    now = {name: [*facts, *(fact.partition("=")[0] for fact in facts)] for name, facts in surface().items()}
    assert missing(recorded(), now) == []


def test_everything_public_is_on_record():
    assert missing(surface(), recorded()) == []


def test_the_reference_names_everything():
    assert [name for name, each in public(jp).items() if ours(each) and f"`{name}`" not in REFERENCE] == []


if __name__ == "__main__":
    old = recorded() if RECORD.exists() else {}
    merged = old | {name: dict.fromkeys([*old.get(name, ()), *facts]) for name, facts in surface().items()}
    RECORD.write_text("".join(f"{' '.join([name, *facts])}\n" for name, facts in sorted(merged.items())))
