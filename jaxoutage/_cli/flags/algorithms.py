"""The values of `--algorithms`: built-in names, and the user's own functions.

A module is imported only if it was named on the command line, never because a file names it.
"""

import argparse
import functools
import importlib
import os
import sys
from typing import Any

from jaxoutage._design.algorithms import ALGORITHMS


def algorithm(text: str) -> str:
    """Check that the text is `name` or `module:function`, with an optional `label=` in front."""
    name = text.rpartition("=")[2]
    module, _, function = name.partition(":")
    parts = [*module.split("."), *function.split(".")]
    if name not in ALGORITHMS and not all(map(str.isidentifier, parts)):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(ALGORITHMS)}, or name your own as "
            "module:function)"
        )
    return text


def algorithms(texts: list[str]) -> dict[str, Any]:
    """The names and imported functions by label. The default label is the text as typed."""
    found: dict[str, Any] = {}
    for text in dict.fromkeys(texts):
        label, _, name = text.rpartition("=")
        if (label or name) in found:
            raise ValueError(f"--algorithms uses the label {label or name} twice.")
        found[label or name] = name if name in ALGORITHMS else _imported(name)
    return found


def _imported(name: str) -> Any:
    module, _, attributes = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that no file here can shadow a library
    try:
        function = functools.reduce(getattr, attributes.split("."), importlib.import_module(module))
    except Exception as error:
        cure = ""
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            cure = " Name it without .py, and run from its folder or put that on PYTHONPATH."
        raise ValueError(
            f"--algorithms {name} cannot be imported: {type(error).__name__}: {error}.{cure}"
        ) from None
    if not callable(function):
        raise ValueError(f"--algorithms {name} is {type(function).__name__}, not a function.")
    return function
