"""A Griffe extension that makes the API reference show the arguments as a caller sees them.

Griffe is the library with which mkdocstrings reads the source. It calls the extension's methods
once it has read the whole package.
"""

import re
from typing import Any

import griffe


class CallersView(griffe.Extension):
    """Corrects the signature and the list of parameters of each function and class."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        correct_signature(func)
        correct_parameter_list(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        correct_signature(cls)
        correct_parameter_list(cls)


def correct_signature(definition: griffe.Function | griffe.Class) -> None:
    """Drop the private arguments, and replace each named constant by its value."""
    for parameter in list(definition.parameters):
        if parameter.name.startswith("_"):
            del definition.parameters[parameter.name]
        elif isinstance(parameter.default, griffe.ExprName):
            path = parameter.default.canonical_path
            if path.startswith("lowdim.") and definition.modules_collection[path].is_attribute:
                parameter.default = definition.modules_collection[path].value


def correct_parameter_list(definition: griffe.Function | griffe.Class) -> None:
    """Show each parameter's type and default exactly as the docstring words them.

    Griffe would take the first of a set of choices to be the default, drop what follows the set,
    and fill a missing type with the private alias in the annotation.
    """
    docstring = definition.docstring
    if docstring is None:
        return
    for section in docstring.parsed:
        if isinstance(section, griffe.DocstringSectionParameters):
            for entry in section.value:
                pattern = rf"^(?:\w+, )*{re.escape(entry.name)}(?:, \w+)* : (.*)"
                line = re.search(pattern, docstring.value, re.MULTILINE)
                entry.annotation = line[1].replace("`", "") if line else None
                entry.value = None
