"""A name for one of our programs that holds across processes, and changes whenever it might."""

import dataclasses
import hashlib
import os
import re
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib

_PACKAGE = "jaxoutage"
_FOLDER = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class _UnknownCodeError(Exception):
    """Code from outside the package, which could change without our seeing it."""


def of_program(static: Any, arguments: Any) -> str | None:
    """A digest of the static values, of the repr of `arguments`, and of our code and its setting.

    None if the program may run a user's code, or if our files have changed since their import.
    """
    modules: set[str] = set()
    try:
        parts = [_spell(static, modules), repr(arguments), *_in_memory(modules)]
        parts += [repr(_setting()), *(path.read_text("utf-8") for path in _AS_IMPORTED)]
    except (_UnknownCodeError, OSError, UnicodeError):
        return None
    if not _AS_IMPORTED or _source_files() != _AS_IMPORTED:
        return None
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()


def _spell(value: Any, modules: set[str]) -> str:
    """A static value as text. The modules that define its parts are added to `modules`."""
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if type(value) is tuple:
        return f"({', '.join(_spell(item, modules) for item in value)})"
    is_function = isinstance(value, types.FunctionType)
    named = value if is_function else type(value)
    if _package(named.__module__) != _PACKAGE or "<" in named.__qualname__:  # a closure or lambda
        raise _UnknownCodeError
    modules.add(named.__module__)
    name = f"{named.__module__}.{named.__qualname__}"
    if is_function:
        return name
    if isinstance(value, tuple):
        return name + _spell(tuple(value), modules)
    if dataclasses.is_dataclass(value):
        return name + _spell(tuple(vars(value).items()), modules)
    raise _UnknownCodeError


def _in_memory(modules: set[str]) -> Iterator[str]:
    """What these modules and all they import hold now: a script may have patched them."""
    waiting = sorted(modules)
    while waiting:
        for name, value in _members(sys.modules[waiting.pop()]):
            is_module = isinstance(value, types.ModuleType)
            home = str(value.__name__ if is_module else getattr(value, "__module__", "builtins"))
            package = _package(home)
            if package in _LIBRARIES:
                yield sys.modules[package].__version__
            elif package == _PACKAGE and home not in modules and not home.startswith(__package__):
                modules.add(home)
                waiting.append(home)
            if name.isupper():
                yield f"{name} = {_ADDRESS.sub('', repr(value))}"
            elif callable(value):
                if package not in (_PACKAGE, *_LIBRARIES, *sys.stdlib_module_names):
                    raise _UnknownCodeError
                yield f"{name} = {home}.{getattr(value, '__qualname__', '')}"


def _members(module: types.ModuleType) -> Iterator[tuple[str, Any]]:
    """Its own names, and those of its classes."""
    classes = (value for value in vars(module).values() if isinstance(value, type))
    for holder in (module, *(own for own in classes if own.__module__ == module.__name__)):
        yield from (item for item in vars(holder).items() if not item[0].startswith("__"))


def _setting() -> Any:
    versions = sys.version, jax.__version__, jaxlib.__version__
    return versions, jax.default_backend(), sorted(jax.config.values.items())


def _package(module: str) -> str:
    return module.partition(".")[0]


def _source_files() -> dict[Path, tuple[int, int]]:
    try:
        found = {path: os.stat(path) for path in sorted(_FOLDER.rglob("*.py"))}
    except OSError:
        return {}
    return {path: (status.st_size, status.st_mtime_ns) for path, status in found.items()}


_AS_IMPORTED = _source_files()
