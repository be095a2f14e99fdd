"""Parse a command line, run the command, and turn an error into a message for the user."""

import argparse
import re
import sys
import traceback
import warnings
from typing import Any

import jax

import jaxoutage
from jaxoutage import _runtime
from jaxoutage._cli.commands import design, evaluate, plot, sweep
from jaxoutage._cli.flags import numbers, shared
from jaxoutage._sweep.calling import is_from_function

COMMANDS = {"design": design, "evaluate": evaluate, "sweep": sweep, "plot": plot}


def parse(words: list[str]) -> argparse.Namespace:
    about = "Design beams for MIMO links and downlinks under an exact outage constraint."
    parser = argparse.ArgumentParser("jaxoutage", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {jaxoutage.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        summary = command.SUMMARY
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.register("action", None, _StoreAndWarn)
        command.add_flags(own)
    return parser.parse_args(numbers.joined_to_flags(words))


def run(words: list[str]) -> str | None:
    """Run a command. Returns the reason why it was refused, or None if it succeeded."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print("Warning:", message, file=sys.stderr)
        flags = parse(words)
        try:
            _runtime.configure()
            return COMMANDS[flags.command].run(flags)
        except Exception as error:
            if is_from_function(error):  # the user's own code failed, so they need the traceback
                traceback.print_exc()
                return "An algorithm raised the error above. Every finished chunk is kept."
            is_full = isinstance(error, jax.errors.JaxRuntimeError) and "EXHAUSTED" in str(error)
            if is_full or isinstance(error, MemoryError):
                return f"Out of memory. Use sweep with a smaller --chunk. {error}"
            if isinstance(error, OSError) and error.strerror and not error.filename:
                return error.strerror
            if isinstance(error, ImportError | OSError | ValueError | _runtime.UnsoundBackendError):
                return _with_flag(str(error), flags)
            raise


def _with_flag(message: str, flags: argparse.Namespace) -> str:
    """If the library's message is about an argument, name the flag that set it."""
    argument = re.match(r"(\w+) (must|is|has|does|applies) ", message)
    name = shared.FLAG_OF.get(argument[1], argument[1]) if argument else ""
    if name in ("channels", "beams", "results") or getattr(flags, name, None) is None:
        return message
    # A value out of range is often a level in dB that was typed without its unit.
    quantity = numbers.QUANTITIES.get(name) if ", but " in message else None
    return f"{shared.flag(name)}: {message}" + (f" Give {quantity.meaning}." if quantity else "")


class _StoreAndWarn(argparse.Action):
    """argparse's default action, with a warning if a later value replaces an earlier one."""

    def __call__(self, parser: Any, flags: Any, value: Any, option: str | None = None) -> None:
        given = vars(flags).setdefault("given", set())
        if self.dest in given and repr(getattr(flags, self.dest)) != repr(value):
            warnings.warn(f"{option} is given more than once. The last one counts.", stacklevel=1)
        given.add(self.dest)
        setattr(flags, self.dest, value)
