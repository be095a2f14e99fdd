"""The flags that several commands share, and their values as arguments for the library."""

import argparse
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jaxoutage._cli.flags.numbers import QUANTITIES, count, each, grid, size
from jaxoutage._design.objectives import OBJECTIVES
from jaxoutage._files.messages import flag as flag
from jaxoutage._model.channel import SIGNALS
from jaxoutage._sweep.channels.grid import PILOT_SETTINGS, require_valid
from jaxoutage._sweep.channels.options import Options

# The library's arguments whose flags have another name.
FLAG_OF = {"target_rate": "rate", "rx_antennas": "rx", "tx_antennas": "tx"}

# The settings that a sweep can vary, with the name of their value and their help.
SETTINGS = {
    "rate": ("R", "each stream's target rate in bit/s/Hz, or its SINR target, such as 10dB"),
    "eps": ("P", "the outage target, such as 0.05 or 5%%"),
    "snr_db": ("DB", "set the noise from each user's SNR"),
    "noise_var": ("V", "the noise power, such as 0.1 or -94dBm"),
    "k_factor": ("K", "set the errors from each link's K factor, such as 100 or 20dB"),
    "error_var": ("V", "the error variance of every link, such as 0.01 or -20dB"),
    "correlation": ("RHO", "the correlation of neighbouring antennas' errors"),
    "pilot_snr": ("SNR", "estimate the channels from pilots, at an SNR such as 10 or 10dB"),
    "ageing": ("RHO", "with --pilot-snr, the channel's correlation with its value at the pilot"),
}
# In these settings commas always separate users. In the others, a sweep takes them as spaces.
ALWAYS_PER_USER = ("rate", "eps", "noise_var", *PILOT_SETTINGS)


def adder(parser: Any, *title: str) -> Callable[..., None]:
    """A short form of `add_argument`, for the parser or for a new group with this title.

    It takes the usage, the help, and either the parser of the value or a tuple of choices. The
    usage is "file" for a positional, "--flag" for a switch, "--flag N" for one value, and
    "--flag NAME ..." for several.
    """
    group = parser.add_argument_group(*title) if title else parser

    def add(usage: str, text: str | None, kind: Any = None, **options: Any) -> None:
        name, *value = usage.split()
        if value or kind:
            options["choices" if isinstance(kind, tuple) else "type"] = kind
            options["metavar"] = value[0] if value else None
        elif name.startswith("--"):
            options["action"] = "store_true"
        several = {"nargs": "+", "action": "extend"} if "..." in value else {}
        group.add_argument(*name.split("|"), help=text, **several | options)

    return add


def setting_of(name: str) -> str:
    """The library's name for the setting with this flag."""
    return "target_rate" if name == "rate" else name


def add_settings(
    add: Callable[..., None], but: Collection[str] = (), has_help: bool = True
) -> None:
    """Each of these flags collects a list of values, from however many uses of the flag."""
    for name, (value, text) in SETTINGS.items():
        if name not in but:
            names = "|".join(dict.fromkeys([flag(name), flag(setting_of(name))]))
            kind = grid(QUANTITIES[name], name in ALWAYS_PER_USER)
            add(f"{names} {value}", text if has_help else None, kind, action="extend")


def add_single_settings(parser: argparse.ArgumentParser) -> None:
    about = "Commas give each user a value of its own, as in --eps 0.01,0.1,0.1."
    add_settings(
        adder(parser, "targets and variances", about), but=("correlation", *PILOT_SETTINGS)
    )


def settings(flags: argparse.Namespace, per_user: bool = False) -> dict[str, list[Any]]:
    """The distinct values of each setting that was given. A tuple holds one value for each user.

    `per_user` makes commas separate users in every setting but the correlation.
    """
    found = {}
    for name in SETTINGS:
        values: list[Any] = []
        for value in getattr(flags, name, None) or ():
            # Equal values are one value, for any number of users.
            is_per_user = per_user and name != "correlation" and len(set(np.ravel(value))) > 1
            is_per_user |= name in ALWAYS_PER_USER
            values += [value] if is_per_user else np.ravel(value).tolist()
        found[name] = list(dict.fromkeys(values))
    return {name: values for name, values in found.items() if values}


def single_settings(flags: argparse.Namespace) -> dict[str, Any]:
    """The settings of a command that takes one value of each, or one for each user."""
    found = settings(flags, per_user=True)
    for name in (name for name in found if len(found[name]) > 1):
        raise ValueError(
            f"{flag(name)} has {len(found[name])} values, but {flags.command} takes one. To "
            "compare several, use jaxoutage sweep. For one value per user, join them with commas."
        )
    return {name: values[0] for name, values in found.items()}


def goal(given: dict[str, Any], users: int) -> dict[str, Any]:
    """Those of "rate" and "eps" that are among the single settings, each one number or [K, 1]."""
    found: dict = {n: per_stream(n, given[n], users) for n in ("rate", "eps") if n in given}
    for name, value in found.items():
        require_valid(setting_of(name), value)
    return found


def one_or_each(name: str, value: Any, number: int, who: str = "user") -> Any:
    """The value of a flag, after checking that a tuple has `number` entries."""
    if isinstance(value, tuple) and len(value) != number:
        wanted = f"one number or {number}, one per {who}"
        raise ValueError(f"{flag(name)} must be {wanted}, not {len(value)}.")
    return value


def per_stream(name: str, value: Any, users: int) -> Any:
    """One number as it is, or one for each user as [K, 1]."""
    is_tuple = isinstance(one_or_each(name, value, users), tuple)
    return np.array(value)[:, None] if is_tuple else value


def add_channel_flags(parser: argparse.ArgumentParser) -> None:
    add, default = adder(parser, "the channel"), "default: the file's, or else"
    add("--signal", f"the channel that carries the signal ({default} estimated)", SIGNALS)
    serving = f"each user's transmitter from 0, or one for all ({default} pairs)"
    add("--serving L,L,...", serving, each(count))
    add("--axes AXES", "the array's axes, such as rx_antenna,tx_antenna,rx_user,tx_user,draw")
    add("--variable NAME", "the variable that holds the channel, such as H, ch.H or 'H{2}'")
    add("--max-bytes N", "the most data to load (default: 1G)", size)


def add_method_flags(add: Callable[..., None]) -> None:
    methods = ("auto", "series", "contour")
    add("--method", "how the outage is computed (default: auto)", methods, default="auto")
    add("--terms N", "the series' terms at each pole (default: 40)", count, default=40)


def add_design_flags(parser: argparse.ArgumentParser) -> None:
    add, powers = adder(parser, "designing"), each(QUANTITIES["power"], "transmitter")
    add("--streams D", "each user's streams (default: 1); or D,D,...", each(count), default=1)
    add("--power-control", "let joint and wmmse choose the powers")
    add("--power P", "each transmitter's budget, or with --rate its cap; or P,P,...", powers)
    objective = "what joint maximises: the sum rate (default), or the worst user's"
    add("--objective", objective, tuple(OBJECTIVES), default="sum")
    add("--weights W,W,...", "factors on the users' rates", each(QUANTITIES["weights"]))
    add("--starts N", "how many starting points joint tries", count)
    add("--rounds N", "the most rounds of joint and alternating", count)
    add_method_flags(add)
    add("--seed N", "the seed of all that is random (default: 0)", count, default=0)


def design_arguments(flags: argparse.Namespace, users: int, transmitters: int) -> dict[str, Any]:
    """The flags of `add_design_flags` except `--seed`, as arguments of `sweep`."""
    one_or_each("streams", flags.streams, users)
    return {name: getattr(flags, name) for name in Options._fields} | {
        "weights": per_stream("weights", flags.weights, users),
        "power": one_or_each("power", flags.power, transmitters, "transmitter"),
    }
