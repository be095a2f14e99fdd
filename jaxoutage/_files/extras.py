"""Optional dependencies, imported only by the calls that need them."""

import importlib
from types import ModuleType


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import a module of the `full` extra. `purpose` starts the message, such as "Plotting"."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{purpose} needs {error.name or module}, which comes with the `full` extra: "
            "pip install 'jaxoutage[full]'",
            name=error.name,
        ) from None
