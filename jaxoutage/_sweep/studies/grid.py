"""A study's settings, and which of them each of the user's functions gets."""

import inspect
import math
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from jaxoutage._sweep.calling import blaming, free_parameters, unwrapped
from jaxoutage._sweep.labels import describe_settings
from jaxoutage._sweep.plan import TIMES, require_distinct

Grid = dict[str, tuple[Any, ...]]

KEYS = ("key", "keys")
RESERVED = ("algorithm", "draw", *TIMES)
# Each pair of a method and a grid point takes about a kilobyte, and a call from Python.
_MOST_TASKS = 10**6


class Function:
    """One of the user's functions, which takes the arguments `leading` and then some settings.

    Attributes:
        role: what messages call it.
        names: the settings that it gets.
        keys: those of `KEYS` that it gets.
    """

    def __init__(self, role: str, function: Any, leading: tuple[str, ...], grid: Grid) -> None:
        form = f"f({', '.join(leading)}, **settings)"
        if not callable(function):
            raise ValueError(f"{role} must be a function {form}, not {function!r}.")
        self.role, self._function = role, function
        free = free_parameters(function, len(leading))
        takes_all = any(p.kind == p.VAR_KEYWORD for p in free.values())
        bound = unwrapped(function)[1]
        self.names = tuple(n for n in grid if n in free or (takes_all and n not in bound))
        self.keys = tuple(name for name in KEYS if name in free and leading != ("key",))
        try:
            inspect.signature(function).bind(*leading, **dict.fromkeys(self.names + self.keys))
        except TypeError as error:
            raise ValueError(
                f"Cannot call {role} as {form}: {error}. Each further parameter needs a default, "
                "or values in grid."
            ) from None
        except ValueError:  # a function written in C may have no signature
            pass

    def __call__(
        self, *leading: Any, point: dict[str, Any], draws: Any, whose: str = "", **keys: Any
    ) -> Any:
        """Call it with its part of a grid point. Its errors name the point and the `draws`."""
        settings = {name: point[name] for name in self.names}
        which = f"draws {draws[0]} to {draws[-1]}" if len(draws) > 1 else f"draw {draws[0]}"
        with blaming(f"{self.role}{whose}{describe_settings(point)}, on {which}"):
            return self._function(*leading, **settings, **keys)


def checked_grid(grid: Any, methods: int) -> Grid:
    """Each setting's values, as Python numbers or strings."""
    if not isinstance(grid := {} if grid is None else grid, Mapping):
        raise ValueError(f"grid must be a dict, such as dict(eps=[0.1, 0.01]), not {grid!r}.")
    listed = {name: _listed(name, values) for name, values in grid.items()}
    if (count := math.prod(map(len, listed.values()))) * methods > _MOST_TASKS:
        raise ValueError(
            f"grid has {count:,} points, which is too large for memory: points times methods may "
            f"be {_MOST_TASKS:,} at most. Use fewer values, or let draw choose a setting at random."
        )
    return {name: _checked_values(name, values) for name, values in listed.items()}


def require_all_named(grid: Grid, functions: Iterable[Any]) -> None:
    """Refuse a setting that no function gets, which would give a flat curve without a word."""
    named = {name for function in functions if function is not None for name in function.names}
    for name in (name for name in grid if name not in named):
        raise ValueError(
            f"grid has the setting {name!r}, but no function names it. Give draw, a method or "
            f"score a parameter {name}, which functools.partial has not bound, or leave it out."
        )


def _listed(name: Any, values: Any) -> Any:
    if not isinstance(name, str) or not name.isidentifier() or name in RESERVED + KEYS:
        raise ValueError(
            f"grid cannot have a setting {name!r}. Give it the name of a parameter, other than "
            f"{', '.join(RESERVED + KEYS)}."
        )
    if isinstance(values, set | frozenset | Mapping):
        raise ValueError(f"grid[{name!r}] must be a list, not a {type(values).__name__}.")
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [values]
    if hasattr(values, "ndim"):
        return np.atleast_1d(np.asarray(values))
    return values if isinstance(values, Sized) else list(values)


def _checked_values(name: str, given: Any) -> tuple[Any, ...]:
    values = tuple(x.item() if getattr(x, "ndim", None) == 0 else x for x in given)
    are_texts = all(isinstance(x, str) and x.isprintable() for x in values)
    are_numbers = all(isinstance(x, int | float) and x == x for x in values)
    # The coordinate must hold each value exactly, or stored results would not be found again.
    if not are_texts and not (are_numbers and _is_exact(values)):
        raise ValueError(
            f"grid[{name!r}] must be all real numbers, without NaN, or all printable strings, not "
            f"{list(values[:8])}. For anything else, give names and look them up in the function."
        )
    require_distinct(f"grid[{name!r}]", values)
    return values


def _is_exact(numbers: tuple[Any, ...]) -> bool:
    array = np.array(numbers)
    return array.dtype != object and tuple(array.tolist()) == numbers
