"""Programs written against a release must keep working, so its names, signatures and flags are on record.

After adding to the surface, `python -m tests.test_surface` adds to the record. It never takes anything out.
"""

import dataclasses
from pathlib import Path

import typer

import jaxprog as jp
from jaxprog import cli
from jaxprog.methods.state_space.tracking import FilterState
from jaxprog.model.names import named_classes
from jaxprog.results.predictor import Predictor
from tools.reference import MEMBERS, REFERENCE, is_ours, members, parameters, public_objects

RECORD = Path(__file__).with_name("surface.txt")


def arguments(function):
    for position, each in enumerate(parameters(function) or ()):
        plain = isinstance(each.default, int | float | str | tuple | None)
        default = "" if each.default is each.empty else f"={each.default!r}".replace(" ", "") if plain else "=..."
        if each.name != "self" and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            yield f"{'' if each.kind == each.KEYWORD_ONLY else f'{position}:'}{each.name}{default}"


def surface():
    """Each public name, with the facts about it that a program can rely on."""
    found = {"models": sorted(name for name, kind in named_classes(jp.Model, Predictor).items() if is_ours(kind))}
    found |= {name: list(arguments(each)) for name, each in public_objects().items()}
    for kind, names in MEMBERS.items():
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
    assert [name for name in public_objects() if name.count(".") == 1 and f"`{name[3:]}`" not in REFERENCE] == []


if __name__ == "__main__":
    old = recorded() if RECORD.exists() else {}
    merged = old | {name: dict.fromkeys([*old.get(name, ()), *facts]) for name, facts in surface().items()}
    RECORD.write_text("".join(f"{' '.join([name, *facts])}\n" for name, facts in sorted(merged.items())))
