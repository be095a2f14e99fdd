"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from jaxoutage._sweep.options import Options


def per_user(kind: type) -> Callable[[str], Any]:
    """A parser of one number, or of several joined by commas."""

    def parse(text: str) -> Any:
        try:
            values = tuple(kind(part) for part in text.split(","))
        except ValueError:
            number = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {number}, or one for each user joined by commas"
            ) from None
        return values[0] if len(values) == 1 else values

    return parse


def add_file_flags(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading a channel file")
    add = group.add_argument
    add("--axes", help="the array's axes, such as rx_antenna,tx_antenna,rx_user,tx_user,draw")
    add("--variable", metavar="NAME", help="the variable that holds the channel")
    add("--noise-var", type=per_user(float), metavar="V", help="noise power; or V,V,... per user")
    add("--error-var", type=float, metavar="V", help="error variance of every link")
    add("--max-bytes", type=int, metavar="N", help="the most data to load (default: 1 GiB)")
    return group


def file_arguments(flags: argparse.Namespace) -> dict[str, Any]:
    """The file flags that were given, as arguments of `read_channel`."""
    names = ("axes", "variable", "noise_var", "error_var", "max_bytes")
    return {name: getattr(flags, name) for name in names if getattr(flags, name) is not None}


def add_design_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("designing").add_argument
    add("--streams", type=per_user(int), default=1, metavar="D", help="1 by default; or D,D,...")
    add("--power-control", action="store_true", help="let joint and wmmse choose the powers")
    add(
        "--objective",
        choices=("sum", "max_min"),
        default="sum",
        help="what joint raises: the sum rate (default), or the worst user's",
    )
    add("--starts", type=int, metavar="N", help="how many starts joint races; more find more rate")
    add("--rounds", type=int, metavar="N", help="the most rounds of joint and alternating")
    add(
        "--method",
        choices=("auto", "series", "contour"),
        default="auto",
        help="how outage is summed (default: auto)",
    )
    add("--terms", type=int, default=40, metavar="N", help="series terms per pole (default: 40)")
    add("--seed", type=int, default=0, metavar="N", help="of everything random (default: 0)")


def design_arguments(flags: argparse.Namespace) -> dict[str, Any]:
    """The design flags but `--seed`, as arguments of `sweep` or `design_beams`."""
    return {name: getattr(flags, name) for name in Options._fields}
