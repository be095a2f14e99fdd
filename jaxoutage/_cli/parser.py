"""The table of commands, and the parser of their flags."""

import argparse
import re
import warnings
from typing import Any

import jaxoutage
from jaxoutage._cli.commands import design, evaluate, plot, sweep
from jaxoutage._cli.flags import numbers
from jaxoutage._cli.flags.shared import flag

COMMANDS = {"design": design, "evaluate": evaluate, "sweep": sweep, "plot": plot}

_FLAG_OF = {"target_rate": "rate", "rx_antennas": "rx", "tx_antennas": "tx"}


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jaxoutage",
        description="Design beams for MIMO links and downlinks under an exact outage constraint.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {jaxoutage.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        summary = command.SUMMARY
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.register("action", None, _Store)
        command.add_flags(own)
    return parser.parse_args(numbers.joined_to_flags(words))


def with_flag(message: str, flags: argparse.Namespace) -> str:
    """The library's message about an argument, led by the flag that set it."""
    argument = re.match(r"(\w+) (must|is|has|does|applies) ", message)
    name = _FLAG_OF.get(argument[1], argument[1]) if argument else ""
    is_flag = (
        name not in ("channels", "beams", "results") and getattr(flags, name, None) is not None
    )
    return f"{flag(name)}: {message}" if is_flag else message


class _Store(argparse.Action):
    """As argparse's own, but a value that a later one replaces is not dropped in silence."""

    def __call__(self, parser: Any, flags: Any, value: Any, option: str | None = None) -> None:
        given = vars(flags).setdefault("given", set())
        if self.dest in given and repr(getattr(flags, self.dest)) != repr(value):
            warnings.warn(f"{option} is given more than once. The last one counts.", stacklevel=1)
        given.add(self.dest)
        setattr(flags, self.dest, value)
