"""Flags that several commands share, and their values as the library's arguments."""

import argparse
from typing import Any

import numpy as np

from jaxoutage._cli.flags import numbers
from jaxoutage._design.objectives import OBJECTIVES
from jaxoutage._model.channel import SIGNALS
from jaxoutage._sweep.planning.options import Options

# Each setting of a sweep by its flag's name: its parser, and what `--help` says.
SETTINGS = {
    "rate": (numbers.grid(numbers.ratio, True), "R", "each stream's target rate in bit/s/Hz"),
    "eps": (numbers.grid(numbers.ratio, True), "P", "outage target; or P,P,... per user"),
    "snr_db": (numbers.grid(numbers.decibels), "DB", "set the noise from each user's SNR"),
    "noise_var": (numbers.grid(numbers.ratio, True), "V", "noise power; or V,V,... per user"),
    "k_factor": (numbers.grid(numbers.ratio), "K", "set the errors from each link's K factor"),
    "error_var": (numbers.grid(numbers.ratio), "V", "error variance of every link"),
    "correlation": (numbers.grid(numbers.ratio), "RHO", "of neighbouring antennas' errors"),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def spelled(names: Any) -> str:
    return ", ".join(map(flag, names))


def setting_of(name: str) -> str:
    """The library's name for the setting with this flag."""
    return "target_rate" if name == "rate" else name


def add_settings(group: Any, but: str = "", helped: bool = True) -> None:
    """Each holds a list of all the values given, in however many uses of the flag."""
    for name, (parse, metavar, meaning) in SETTINGS.items():
        if name != but:
            names = dict.fromkeys([flag(name), flag(setting_of(name))])
            said = meaning if helped else None
            group.add_argument(*names, type=parse, action="extend", metavar=metavar, help=said)


def settings(flags: argparse.Namespace) -> dict[str, list[Any]]:
    """The settings that were given, each value once."""
    given = {name: getattr(flags, name, None) for name in SETTINGS}
    return {name: list(dict.fromkeys(values)) for name, values in given.items() if values}


def single_settings(flags: argparse.Namespace) -> dict[str, Any]:
    """The same for a command that takes one value of each."""
    for name, values in settings(flags).items():
        if len(values) > 1:
            users = " For one value per user, join them with commas."
            raise ValueError(
                f"{flag(name)} has {len(values)} values, but {flags.command} takes one. To compare "
                "several, use jaxoutage sweep." + users * (name in ("rate", "eps", "noise_var"))
            )
    return {name: values[0] for name, values in settings(flags).items()}


def one_or_each(name: str, value: Any, count: int, who: str = "user") -> Any:
    """The value of a flag, if it is not a tuple of the wrong length."""
    if isinstance(value, tuple) and len(value) != count:
        raise ValueError(
            f"{flag(name)} must be one number or {count}, one per {who}, not {len(value)}."
        )
    return value


def per_stream(name: str, value: Any, users: int) -> Any:
    """One number, or [K, 1] from one for each user."""
    is_tuple = isinstance(one_or_each(name, value, users), tuple)
    return np.array(value)[:, None] if is_tuple else value


def add_channel_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the channel").add_argument
    add(
        "--signal",
        choices=SIGNALS,
        help="the channel that carries the signal (default: the file's, or else estimated)",
    )
    add(
        "--serving",
        type=numbers.each(numbers.count),
        metavar="L,L,...",
        help="each user's transmitter from 0, or one for all (default: the file's, or else pairs)",
    )
    add("--axes", help="the array's axes, such as rx_antenna,tx_antenna,rx_user,tx_user,draw")
    add("--variable", metavar="NAME", help="the variable that holds the channel")
    add("--max-bytes", type=numbers.size, metavar="N", help="the most data to load (default: 1G)")


def add_method_flags(group: Any) -> None:
    add = group.add_argument
    add(
        "--method",
        choices=("auto", "series", "contour"),
        default="auto",
        help="how outage is summed (default: auto)",
    )
    add("--terms", type=numbers.count, default=40, metavar="N", help="per pole (default: 40)")


def add_design_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("designing")
    add, counts = group.add_argument, numbers.each(numbers.count)
    add("--streams", type=counts, default=1, metavar="D", help="1 by default; or D,D,...")
    add("--power-control", action="store_true", help="let joint and wmmse choose the powers")
    add(
        "--power",
        type=numbers.each(numbers.ratio, "transmitter"),
        metavar="P",
        help="each transmitter's budget, or with --rate its cap; or P,P,...",
    )
    add(
        "--objective",
        choices=tuple(OBJECTIVES),
        default="sum",
        help="what joint raises: the sum rate (default), or the worst user's",
    )
    add("--weights", type=numbers.each(numbers.ratio), metavar="W,W,...", help="of users' rates")
    add("--starts", type=numbers.count, metavar="N", help="how many starts joint races")
    add("--rounds", type=numbers.count, metavar="N", help="the most of joint and alternating")
    add_method_flags(group)
    add("--seed", type=numbers.count, default=0, metavar="N", help="of all that is random")


def design_arguments(flags: argparse.Namespace, users: int, transmitters: int) -> dict[str, Any]:
    """The design flags but `--seed`, as arguments of `sweep`."""
    one_or_each("streams", flags.streams, users)
    return {name: getattr(flags, name) for name in Options._fields} | {
        "weights": per_stream("weights", flags.weights, users),
        "power": one_or_each("power", flags.power, transmitters, "transmitter"),
    }
