"""Run a command line, and turn a refusal into a message and an exit status.

Ctrl-C must work while JAX loads, so this module imports the rest of the package only in `main`.
"""

import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from jaxoutage._cli import interrupt


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. The status is 0 if done, 1 if refused, 2 if mistyped, 130 on Ctrl-C."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    name = " ".join(["jaxoutage", *words[:1]])
    farewell = f"{name}: Interrupted." + " Run the same command to resume." * ("sweep" in words[:1])
    try:
        with interrupt.ending_promptly(farewell) if arguments is None else nullcontext():
            reason = _run(words)
    except KeyboardInterrupt:
        print(farewell, file=sys.stderr)
        return interrupt.STATUS
    if reason is not None:
        print(f"{name}: {reason}", file=sys.stderr)
    return int(reason is not None)


def _run(words: list[str]) -> str | None:
    """The reason for refusing, if there is one."""
    import jax

    from jaxoutage import _runtime
    from jaxoutage._cli import parser as commands
    from jaxoutage._sweep.running.functions import is_from_function

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        flags = commands.parse(words)
        try:
            _runtime.configure()
            commands.COMMANDS[flags.command].run(flags)
        except Exception as error:
            if is_from_function(error):  # its author needs the traceback
                traceback.print_exc()
                return "An algorithm raised the error above. Every finished chunk is kept."
            is_full = isinstance(error, jax.errors.JaxRuntimeError) and "EXHAUSTED" in str(error)
            if is_full or isinstance(error, MemoryError):
                return f"Out of memory. Use sweep with a smaller --chunk. {error}"
            if isinstance(error, OSError) and error.strerror and not error.filename:
                return error.strerror
            if isinstance(error, ImportError | OSError | ValueError | _runtime.UnsoundBackendError):
                return commands.with_flag(str(error), flags)
            raise
    return None


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
