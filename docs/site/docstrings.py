"""A Griffe extension that makes the API reference show the signatures that a caller sees.

Griffe is the library with which mkdocstrings reads the source. It calls these methods once it has
read the whole package.
"""

from typing import Any

import griffe


class CallersView(griffe.Extension):
    """Hides private arguments, and shows each argument's true default."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Correct the signature of a function."""
        correct_signature(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Correct the signature of a class's constructor."""
        correct_signature(cls)


def correct_signature(definition: griffe.Function | griffe.Class) -> None:
    """Drop private arguments, and put the true defaults in the signature and the docstring."""
    parameters = definition.parameters
    for parameter in list(parameters):
        if parameter.name.startswith("_"):
            del parameters[parameter.name]
        elif isinstance(parameter.default, griffe.ExprName):
            path = parameter.default.canonical_path
            if path.startswith("lowdim.") and definition.modules_collection[path].is_attribute:
                parameter.default = definition.modules_collection[path].value

    # Griffe takes the first of a docstring's choices, such as {"l2", "dot"}, to be the default.
    for section in definition.docstring.parsed if definition.docstring else []:
        if isinstance(section, griffe.DocstringSectionParameters):
            for entry in section.value:
                if entry.name in parameters and not entry.name.startswith("*"):
                    if not isinstance(entry.value, str) or entry.value.startswith('"'):
                        entry.value = parameters[entry.name].default
