"""Exact outage probability and outage-constrained beam design for MIMO channels.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that a
script waits only for what it needs, and a command can answer Ctrl-C before JAX has loaded.
"""

__version__ = "0.3.0"

_MODULE_OF: dict[str, str] = {}


def _public_names() -> dict[str, str]:
    """The module of each public name. Even the list is read late, since `ast` is slow to import."""
    if not _MODULE_OF:
        import ast

        with open(__file__ + "i", encoding="utf-8") as stub:
            lines = [n for n in ast.parse(stub.read()).body if isinstance(n, ast.ImportFrom)]
        _MODULE_OF.update({alias.name: line.module for line in lines for alias in line.names})
    return _MODULE_OF


def __getattr__(name: str) -> object:
    import importlib

    if name == "__all__":
        return sorted(_public_names())
    if name not in _public_names():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _MODULE_OF[name] == __name__:
        return importlib.import_module(f"{__name__}.{name}")
    globals()[name] = getattr(importlib.import_module(_MODULE_OF[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_public_names()})
