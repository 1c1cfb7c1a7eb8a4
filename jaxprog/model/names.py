"""Find a class by its `name`. Defining a subclass with a name is all it takes to register it."""

from typing import Any

import jax

from jaxprog.errors import check_choice


def named_classes(*bases: type) -> dict[str, Any]:
    """The descendants of the bases that declare a `name` of their own."""
    found: dict[str, Any] = {}
    for base in bases:
        if isinstance(name := vars(base).get("name"), str):
            found[name] = base
        found = named_classes(*base.__subclasses__()) | found
    return found


def by_name(what: str, choice: Any, *bases: type) -> Any:
    """A default instance of the class that a string names; anything else is checked and passed through."""
    if isinstance(choice, bases):
        return choice
    classes = named_classes(*bases)
    check_choice(what, choice, sorted(classes))
    return classes[choice]()


def is_built_in(kind: type) -> bool:
    """Whether a class is the package's, and not a user's."""
    return kind.__module__.startswith("jaxprog.")


def describe(model: object) -> str:
    """A model's name, with its clock or its path if it has one."""
    if isinstance(label := getattr(model, "description", None), str):
        return label
    name = getattr(model, "name", type(model).__name__)
    if isinstance(path := getattr(model, "path", None), str):
        return f"{name} ({path}, {getattr(model, 'response', 'identity')} response)"
    return f"{name} ({model.clock.name} clock)" if hasattr(model, "clock") else name


def unwrapped(code: object) -> object:
    """The user's own function, where a model has wrapped it in a `Partial` to make a pytree of it."""
    return code.func if isinstance(code, jax.tree_util.Partial) and not (code.args or code.keywords) else code
