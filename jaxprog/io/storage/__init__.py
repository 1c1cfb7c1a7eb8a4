"""Keep fits and tracked states in files: `archive` is the container, and `trees` what goes in it."""

import os
from typing import Any

from jaxprog.errors import InputError
from jaxprog.io.storage import archive
from jaxprog.io.storage.trees import Decoder, Encoder
from jaxprog.model.base import Model
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.state import State

Saved = Fit | State | Model | Predictor


def save(path: str | os.PathLike, item: Saved) -> None:
    """Write `item`, a fit, a state or a model, to the file `path`. An existing file is replaced whole or not at all.

    Your own functions and classes are not written, and `load` asks for them again.

    Examples:
        >>> jp.save("wear.model", jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1))
    """
    if not isinstance(item, Saved) or not isinstance(path, str | os.PathLike):
        raise InputError(
            f"save takes a path and then a fit, a state or a model, not a {type(path).__name__} and a"
            f" {type(item).__name__}."
        )
    encoder = Encoder()
    archive.write(path, encoder.encode(item), encoder.arrays)


def load(path: str | os.PathLike, *, like: object = None) -> Any:
    """Returns the fit, state or model that `save` wrote to `path`. Nothing in the file is run or imported.

    Args:
        like: for a model with your own code, one built from the same functions or class. Only its code is used; the
            numbers come from the file. Give a tuple if a filter or another part has your own code too.

    Examples:
        >>> jp.load("wear.model").drift  # After the example of jp.save.
        1.0
    """
    own = Encoder()
    own.encode(like)
    with archive.opened(path) as (contents, read_array):
        item = Decoder(read_array, own.code).decode(contents)
        if not isinstance(item, Saved):
            raise ValueError("it holds no fit, state or model")
        return item
