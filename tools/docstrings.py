"""A Griffe extension for docstrings that describe several names in one entry."""

import re

import griffe


class SharedEntries(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^    (\w+(?:, \w+)+):", as_one_name, obj.docstring.value)


def as_one_name(found):
    """Griffe takes what follows the first space for a type, and without one it repeats that of the entry before."""
    return "    " + found[1].replace(" ", "\N{NO-BREAK SPACE}") + " ():"
