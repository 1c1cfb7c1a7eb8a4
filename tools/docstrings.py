"""A Griffe extension for docstrings that describe several names in one entry, or end in an example with no heading."""

import re
import textwrap

import griffe


class SharedEntries(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^    (\w+(?:, \w+)+):", as_one_name, obj.docstring.value)
            obj.docstring.value = re.sub(r"(?ms)^>>> .*", under_heading, obj.docstring.value)


def under_heading(found):
    """Markdown would show a bare example as a quotation."""
    return "Examples:\n" + textwrap.indent(found[0], "    ")


def as_one_name(found):
    """Griffe takes what follows the first space for a type, and without one it repeats that of the entry before."""
    return "    " + found[1].replace(" ", "\N{NO-BREAK SPACE}") + " ():"
