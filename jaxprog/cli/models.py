"""The options that choose a model, and those that give it loads."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import Annotated, Any

from typer import Option

import jaxprog as jp
from jaxprog.api.bounding import usual_models
from jaxprog.errors import InputError, check_choice, listing
from jaxprog.model.names import by_name, named_classes
from jaxprog.model.stress import Stress
from jaxprog.models.paths.shapes import SHAPES
from jaxprog.results.predictor import Predictor

_LAWS: dict[str, Callable[[str], Stress]] = {
    "arrhenius-celsius": partial(jp.Arrhenius, temperature_unit="celsius"),
    "arrhenius-kelvin": partial(jp.Arrhenius, temperature_unit="kelvin"),
    "arrhenius-fahrenheit": partial(jp.Arrhenius, temperature_unit="fahrenheit"),
    "inverse-power": jp.InversePower,
    "log-linear": jp.LogLinear,
    "peck": jp.Peck,
    "coffin-manson": jp.CoffinManson,
}
_MODELS = listing(sorted(named_classes(jp.Model, Predictor)), 20)

LoadOption = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A future load; repeat it for more. By default, the past load.")
]
UseOption = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="A load at the use conditions; repeat it for more.")
]


@dataclasses.dataclass(frozen=True)
class ModelChoice:
    model: Annotated[
        str | None,
        Option(metavar="NAME", help=f"One of {_MODELS}. By default auto, or wiener with --clock or --stress."),
    ] = None
    clock: Annotated[
        str | None, Option(metavar="CLOCK", help="The shape of wear in time: linear, power, exponential or auto.")
    ] = None
    stress: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=LAW", help=f"How a load speeds ageing up: {listing(_LAWS, 9)}. Repeat it for more."),
    ] = None
    path: Annotated[str | None, Option(metavar="SHAPE", help=f"The shape of a path model: {listing(SHAPES)}.")] = None
    response: Annotated[str | None, Option(metavar="identity|log", help="The scale of a path model's readings.")] = None
    shape: Annotated[
        str | None, Option(metavar="straight|knee", help="For auto: wear stays straight, or a knee is to be expected.")
    ] = None
    no_screen: Annotated[bool, Option("--no-screen", help="Use every reading, even implausible ones.")] = False

    @property
    def given(self) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name, value in vars(self).items() if value]

    def build(self) -> Any:
        laws = []
        for column, law in _pairs("--stress", self.stress, "temp_c=arrhenius-celsius"):
            check_choice("The law in --stress", law, _LAWS)
            laws.append(_LAWS[law](column))
        settings = {name: value for name, value in {"clock": self.clock, "stress": tuple(laws)}.items() if value}
        if self.shape:
            if self.model not in (None, "auto") or settings or self.path or self.response:
                raise InputError("--shape tells auto what you know, so it takes no other option of the model.")
            return jp.Auto(shape=self.shape)  # type: ignore[arg-type]
        if self.path or self.response:
            if self.model not in (None, "path") or self.clock:
                raise InputError("--path and --response need --model path, which takes no --clock.")
            return jp.PathModel(self.path or "linear", response=self.response or "identity", stress=tuple(laws))  # type: ignore[arg-type]
        model = by_name("--model", self.model or ("wiener" if settings else "auto"), jp.Model, Predictor)
        model = model.for_name() if isinstance(model, jp.Model) else model
        for setting in settings:
            if not hasattr(model, setting):
                kinds = named_classes(jp.Model).items()
                able = sorted(name for name, kind in kinds if setting in kind.__dataclass_fields__)
                raise InputError(f"The model {model.name} takes no --{setting}. Models that do: {listing(able, 20)}.")
        return dataclasses.replace(model, **settings)


def future_load(entries: list[str] | None) -> dict[str, float] | None:
    """What `--load` says, as `jp.predict` takes it."""
    pairs = _pairs("--load", entries, "temp_c=55")
    try:
        return {name: float(value) for name, value in pairs} or None
    except ValueError:
        raise InputError(f"--load takes a number after the =, as in temp_c=55; not {listing(entries or ())}.") from None


def load_ranges(entries: list[str]) -> dict[str, tuple[float, float]]:
    """What `--allowed` says, as `jp.plan` takes it."""
    ends = {name: value.partition(":")[::2] for name, value in _pairs("--allowed", entries, "temp_c=50:90")}
    try:
        return {name: (float(low), float(high)) for name, (low, high) in ends.items()}
    except ValueError:
        raise InputError(f"--allowed takes two numbers, as in temp_c=50:90; not {listing(entries)}.") from None


def life_test_model(choice: ModelChoice, fleet: jp.Fleet, load: dict[str, float] | None) -> jp.Model | Predictor:
    """The model of `choice`. With only --stress, it is the default model for this kind of test, destructive or not."""
    model = choice.build()
    is_open = choice.stress and not (choice.model or choice.clock or choice.path or choice.response)
    return usual_models(fleet, model.stress, load)[0] if is_open else model


def _pairs(option: str, entries: Iterable[str] | None, example: str) -> list[tuple[str, str]]:
    pairs = [entry.rpartition("=") for entry in entries or ()]
    if not all(name for name, _, _ in pairs):
        raise InputError(f"{option} takes a column's name first, as in {option} {example}.")
    return [(name.strip(), value.strip()) for name, _, value in pairs]
