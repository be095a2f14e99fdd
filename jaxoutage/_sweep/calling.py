"""What sweeps and studies both need of a user's functions: labels, parameters, and their errors."""

import functools
import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jaxoutage._sweep.plan import require_distinct

_RAISED_BY = "This was raised by"


def labelled(name: str, given: Any) -> dict[str, Any]:
    """The argument `name`, which is one algorithm, a list of them or a dict, as a dict by label."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    pairs = list(given.items() if isinstance(given, Mapping) else ((_name(a), a) for a in given))
    for label, _ in pairs:
        if not isinstance(label, str) or not label or not label.isprintable():
            raise ValueError(f'Label each algorithm with text, as in {{"mine": f}}, not {label!r}.')
    require_distinct(name, tuple(label for label, _ in pairs))
    return {str(label): algorithm for label, algorithm in pairs}


def free_parameters(function: Any, skipped: int = 1) -> dict[str, inspect.Parameter]:
    """The parameters after the first `skipped` that no `functools.partial` has bound."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a function written in C may have no signature
        return {"args": inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)}
    later = [p for n, p in enumerate(found) if n >= skipped or p.kind >= p.VAR_POSITIONAL]
    return {p.name: p for p in later if p.name not in unwrapped(function)[1]}


def unwrapped(function: Any) -> tuple[Any, dict[str, Any]]:
    """The function inside any `functools.partial`, and the keywords bound on the way to it."""
    bound: dict[str, Any] = {}
    while isinstance(inner := inspect.unwrap(function), functools.partial):
        function, bound = inner.func, inner.keywords | bound
    return function, bound


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Name the user's function in any error that it raises."""
    try:
        yield
    except Exception as error:
        error.add_note(f"{_RAISED_BY} {culprit}.")
        raise


def is_from_function(error: BaseException) -> bool:
    """Whether a user's function raised the error, so that its author needs the traceback."""
    return any(note.startswith(_RAISED_BY) for note in getattr(error, "__notes__", ()))


def _name(algorithm: Any) -> str:
    """The label of an algorithm that was given none."""
    inner = unwrapped(algorithm)[0]
    return getattr(inner, "__name__", type(inner).__name__) if callable(inner) else str(inner)
