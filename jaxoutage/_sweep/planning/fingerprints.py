"""Digests of a user's function, by which a resumed sweep notices that it has changed.

They cover its bytecode and whatever that names, through the user's own modules. Pickling would not
do: it stores an importable function as its name alone, and differs between processes.
"""

import dis
import enum
import functools
import hashlib
import sys
import sysconfig
import types
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

Fingerprint = dict[str, str]

_PLAIN = (type(None), type(...), int, float, complex, str, bytes, range, slice, PurePath, enum.Enum)
_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_LIBRARY_FOLDERS = ("site-packages", "dist-packages", sysconfig.get_path("stdlib"))


def fingerprint(function: Any) -> Fingerprint:
    """`code` covers all that is fixed. `data` covers lists, dicts and sets, which may be logs."""
    walk = _Walk(getattr(getattr(function, "func", function), "__module__", None) or "")
    walk.visit(function, "code")
    digests = {part: digest.hexdigest()[:32] for part, digest in walk.digests.items()}
    return digests | {"python": sys.implementation.cache_tag}


def require_unchanged(
    stored: Mapping[str, Fingerprint], current: Mapping[str, Fingerprint], path: Any, cure: str
) -> None:
    """Refuse if a function is not the one whose results `path` holds, and warn if in doubt."""
    for label, old in stored.items():
        new = current.get(label, old)
        if old.get("python") != new["python"]:
            doubt = "was run by another version of Python, so a change to it cannot be seen"
        elif old.get("code") != new["code"]:
            raise ValueError(
                f"{path} holds results of another version of the algorithm {label!r}: its code has "
                f"changed, or a value that it uses. {cure.format(label)}"
            )
        elif old.get("data") != new["data"]:
            doubt = "uses a list, dict or set that has changed"
        else:
            continue
        warnings.warn(
            f"The algorithm {label!r} {doubt}. If it now gives other beams, {path} holds results "
            f"of another version. {cure.format(label)}",
            RuntimeWarning,
            stacklevel=2,
        )


class _Walk:
    def __init__(self, module: str) -> None:
        self.digests = {"code": hashlib.sha256(), "data": hashlib.sha256()}
        self._package = module.partition(".")[0]
        self._seen: dict[tuple[int, str], Any] = {}
        self._assigned: set[str] = set()  # a name that the code assigns is a counter or a cache

    def visit(self, value: Any, part: str) -> None:
        add = self.digests[part].update
        if isinstance(value, _PLAIN):
            add(f"{value!r};".encode())
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            is_key = isinstance(value, jax.Array) and value.dtype.name.startswith("key")
            array = np.asarray(jax.random.key_data(value) if is_key else value)  # type: ignore[arg-type]
            add(f"{array.dtype}{array.shape}".encode())
            add(b"" if array.dtype.hasobject else array.tobytes())
        elif isinstance(value, tuple | frozenset):
            self._visit_items(value, part)
        elif (id(value), part) not in self._seen:
            self._seen[id(value), part] = value  # held, so that no other object takes its id
            if isinstance(value, list | dict | set):
                self._visit_items(value, "data")
            else:
                self._visit_object(value, part)

    def _visit_items(self, items: Any, part: str) -> None:
        if isinstance(items, set | frozenset):
            items = sorted(repr(item) for item in items if isinstance(item, (*_PLAIN, tuple)))
        self.digests[part].update(f"[{len(items)}".encode())
        for item in list(items.items() if isinstance(items, dict) else items):
            self.visit(item, part)

    def _visit_object(self, value: Any, part: str) -> None:
        if isinstance(value, functools.partial):
            self.visit(value.func, part)
            for name, argument in [*enumerate(value.args), *sorted(value.keywords.items())]:
                self.visit(name, part)  # what is bound is a setting, even if it is a list
                is_container = isinstance(argument, list | dict | set)
                (self._visit_items if is_container else self.visit)(argument, part)
        elif isinstance(value, types.MethodType):
            self.visit((value.__func__, value.__self__), part)
        elif isinstance(value, property):
            self.visit(value.fget, part)
        elif isinstance(value, types.FunctionType):
            self._visit_function(value, part)
        elif isinstance(value, types.ModuleType):
            self.visit(value.__name__, part)
        elif isinstance(value, type):
            self.visit(value.__qualname__, part)
            if self._is_users(value.__module__):
                members = {n: v for n, v in vars(value).items() if callable(v) or n[:2] != "__"}
                self.visit(value.__bases__, part)
                self._visit_names(members, part)
        elif hasattr(type(value), "__wrapped__") or "__wrapped__" in getattr(value, "__dict__", ()):
            self.visit(value.__wrapped__, part)
        else:
            self.visit(type(value), part)
            if self._is_users(type(value).__module__) or isinstance(value, types.SimpleNamespace):
                slots = {n: getattr(value, n, None) for n in getattr(value, "__slots__", ())}
                self._visit_names(slots | getattr(value, "__dict__", {}), part)
            elif isinstance(value, np.ufunc | types.BuiltinFunctionType):
                self.visit(value.__name__, part)
            elif not jax.tree_util.all_leaves([value]):  # such as a Channel or Beams
                self.visit(tuple(jax.tree.leaves(value)), part)

    def _visit_function(self, function: types.FunctionType, part: str) -> None:
        code, named = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is not assigned yet
                named[name] = cell.cell_contents
        if not self._is_users(function.__module__):
            self.visit(function.__qualname__, part)
            self.visit(getattr(function, "__wrapped__", None), part)
            if "<locals>" in function.__qualname__:  # its settings, as in optax.adam(0.1)
                self._visit_names(named, part)
            return
        steps = list(_instructions(code))
        self.visit(tuple((step.opname, _operand(step)) for step in steps), part)
        self.visit((function.__defaults__, *sorted((function.__kwdefaults__ or {}).items())), part)
        if code.co_name not in ("__init__", "__post_init__"):  # what those assign is a setting
            self._assigned |= {step.argval for step in steps if step.opname in _ASSIGNMENTS}
        used = {step.argval for step in steps if step.opcode in dis.hasname}
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        named |= {name: value for name, value in function.__globals__.items() if name in loaded}
        self._visit_names(named, part)
        self._visit_modules(named.values(), used, part, set())

    def _visit_modules(self, values: Any, used: Collection[str], part: str, seen: set[str]) -> None:
        """Follow `helpers.solve` into a module of the user's."""
        modules = {value.__name__: value for value in values if isinstance(value, types.ModuleType)}
        for name in sorted(modules.keys() - seen):
            seen.add(name)
            if self._is_users(name):
                members = {n: v for n, v in vars(modules[name]).items() if n in used}
                self._visit_names(members, part)
                self._visit_modules(members.values(), used, part, seen)

    def _visit_names(self, named: Mapping[str, Any], part: str) -> None:
        for name in sorted(named):
            self.visit((name, named[name]), "data" if name in self._assigned else part)

    def _is_users(self, module: str | None) -> bool:
        package = (module or "__main__").partition(".")[0]
        if package == "jaxoutage" or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._package or not any(folder in file for folder in _LIBRARY_FOLDERS)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)


def _operand(step: dis.Instruction) -> Any:
    return step.argval.co_name if isinstance(step.argval, types.CodeType) else step.argval
