"""`jaxoutage sweep`: algorithms compared over a grid of settings and many draws."""

import argparse
import warnings
from typing import Any

import jax
import numpy as np

from jaxoutage._cli.flags import algorithms, files, hosts, shared
from jaxoutage._cli.flags.numbers import count, each, path_losses
from jaxoutage._cli.tables import sweeps as tables
from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._files.atomic import expand
from jaxoutage._files.channels.correlations import read_correlations
from jaxoutage._files.messages import flag
from jaxoutage._sweep.api import sweep
from jaxoutage._sweep.channels.grid import PILOT_SETTINGS, RELATIVE
from jaxoutage._sweep.channels.sources import random_links

SUMMARY = (
    "Compare algorithms over a grid of settings, by rate or with --rate by power. The same command "
    "resumes a stopped run."
)

# The flags that are passed to `sweep` unchanged.
_AS_TYPED = ("draws", "seed", "beams", "out", "redo", "chunk")
_FOR_RANDOM_DRAWS = ("users", "rx", "tx", "path_loss_db", "no_normalize")
_FOR_PILOTS = ("rate", "eps", "noise_var", *PILOT_SETTINGS)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = shared.adder(parser)
    others = "with --pilot-snr it holds correlations; without one, the draws are random"
    add("channels", f"{files.CHANNELS_HELP}; {others}", nargs="?")
    add("--out FILE", "the .nc file of results", required=True)
    add("--draws N", "how many draws (default with a file: all)", count)
    add("--beams", "keep the beams too")

    add = shared.adder(parser, "random draws")
    add("--users K", "how many receivers", count)
    add("--rx N", "receive antennas; or N,N,...", each(count))
    add("--tx N", "transmit antennas; or N,N,...", each(count, "transmitter"))
    add("--path-loss-db ROWS", "one row for each user, as in 0,10 10,0", path_losses)
    add("--no-normalize", "let each link's power fade", default=None)

    add = shared.adder(parser, "draws from pilots", "These need --pilot-snr and --noise-var.")
    add("--pilots P,P,...", "the pilot that each user sends (default: each its own)", each(count))

    add = shared.adder(parser, "the grid", "Values are listed, or are a range such as 0:5:30.")
    shared.add_settings(add)
    add("--per-user", "commas separate users in --snr-db, --k-factor and --error-var too")
    names = f"from {', '.join(ALGORITHMS)}, or your own module:function (default: joint)"
    add("--algorithms NAME ...", names, algorithms.algorithm)
    shared.add_channel_flags(parser)
    shared.add_design_flags(parser)

    add = shared.adder(parser, "running")
    add("--chunk N", "the draws worked on at once (default: about 64 MB of them on a CPU)", count)
    add("--redo NAME ...", "discard the finished chunks of these algorithms", default=[])
    add("--no-progress", "show no progress bar")
    hosts.add_flags(add)


def run(flags: argparse.Namespace) -> None:
    grid = shared.settings(flags, flags.per_user)
    if "eps" not in grid:
        raise ValueError("Give the outage target, such as --eps 0.1.")
    _check_source(flags, grid)
    files.require_not_input(flags.out, channel=flags.channels)
    hosts.join(flags)
    arguments = {name: getattr(flags, name) for name in _AS_TYPED}
    arguments["algorithms"] = algorithms.algorithms(flags.algorithms or ["joint"])

    def say(text: str) -> None:
        if jax.process_index() == 0:
            print(text, flush=True)

    if flags.channels is None:
        source, users, transmitters = _random_source(flags)
    elif "pilot_snr" in grid:
        source, description = _pilot_source(flags)
        say(description)
        users, transmitters = source["R"].shape[-4:-2]
    else:
        channel, description = _read(flags, grid)
        say(description)
        source, users, transmitters = {"channel": channel}, channel.users, channel.transmitters
    if not flags.per_user and any(np.shape(value) == (users,) for value in flags.error_var or ()):
        message = "--error-var is taken as a grid. For one value per user, add --per-user."
        warnings.warn(message, stacklevel=1)
    arguments |= {shared.setting_of(name): _values(name, grid[name], users) for name in grid}
    arguments |= shared.design_arguments(flags, users, transmitters)
    was_finished = expand(flags.out).exists()
    with sweep(**source, **arguments, progress=not flags.no_progress) as results:
        say(f"{flags.out} was already finished." if was_finished else f"Wrote {flags.out}")
        say(tables.summary(results, source.get("channel")))


def _check_source(flags: argparse.Namespace, grid: dict[str, Any]) -> None:
    """Refuse flags that do not suit the source of the draws, and ask for those that it needs."""
    if "pilot_snr" not in grid and ("ageing" in grid or flags.pilots is not None):
        raise ValueError("--ageing and --pilots apply only to draws from pilots: add --pilot-snr.")
    if "pilot_snr" in grid:
        if flags.channels is None or "noise_var" not in grid:
            raise ValueError("--pilot-snr needs --noise-var, and a file of the correlations R.")
        if unused := ", ".join(flag(n) for n in grid if n not in _FOR_PILOTS):
            raise ValueError(f"The pilots decide the errors and the SNR: leave out {unused}.")
    if flags.channels is not None:
        if own := ", ".join(flag(n) for n in _FOR_RANDOM_DRAWS if getattr(flags, n) is not None):
            raise ValueError(f"The channel file has its own sizes and links: leave out {own}.")
        return
    if unused := ", ".join(map(flag, files.reading_arguments(flags))):
        raise ValueError(f"Name a channel file, or leave out {unused}.")
    given = {name for name, value in vars(flags).items() if value is not None}
    given |= {RELATIVE[name] for name in RELATIVE if name in grid}
    given |= {"users"} if isinstance(flags.serving, tuple) else set()
    needed = ("users", "rx", "tx", *RELATIVE.values(), "draws")
    if missing := ", ".join(flag(name) for name in needed if name not in given):
        raise ValueError(f"Random draws need {missing}. Or name a channel file.")


def _random_source(flags: argparse.Namespace) -> tuple[dict[str, Any], int, int]:
    """The arguments of `sweep` for random draws, and the numbers of users and transmitters."""
    users = len(flags.serving) if flags.users is None else flags.users
    for name in ("serving", "rx", "tx") if flags.serving is None else ("serving", "rx"):
        shared.one_or_each(name, getattr(flags, name), users)
    serving = (flags.serving,) * users if isinstance(flags.serving, int) else flags.serving
    source = {"users": users, "rx_antennas": flags.rx, "tx_antennas": flags.tx, "serving": serving}
    source |= {"signal": flags.signal, "path_loss_db": flags.path_loss_db}
    links, _ = random_links(**source)
    return source | {"normalize": not flags.no_normalize}, users, len(links.tx_antennas)


def _pilot_source(flags: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """The arguments of `sweep` for draws from pilots, and a description of their file."""
    source, description = read_correlations(flags.channels, **files.reading_arguments(flags))
    users = source["R"].shape[-4]
    for name in ("pilots", "serving"):
        if (given := shared.one_or_each(name, getattr(flags, name), users)) is not None:
            source[name] = given
        if name in source and np.size(source[name]) == 1:
            source[name] = np.repeat(source[name], users).tolist()
    return source | {"signal": flags.signal}, description


def _read(flags: argparse.Namespace, grid: dict[str, list[Any]]) -> tuple[Any, str]:
    """Read the channel. The settings that become part of it are removed from `grid`.

    Those are a variance with a single value, and an SNR or K factor with one value for each user.
    """
    names = [n for n in (*RELATIVE, *RELATIVE.values()) if len(grid.get(n, ())) == 1]
    fixed = {n: grid.pop(n)[0] for n in names if n in RELATIVE or isinstance(grid[n][0], tuple)}
    replaced = {name: grid[name][0] for name in RELATIVE if name in grid}
    channel, description = files.read(
        flags.channels, flags, fixed | replaced, swept=grid, needs_noise=bool(flags.rate)
    )
    description += "".join(f"\n  {n} then takes each value of {flag(n)}" for n in replaced)
    if "correlation" in grid:
        description += "\n  both correlations are replaced by the sweep's --correlation"
    return channel, description


def _values(name: str, values: list[Any], users: int) -> Any:
    """A setting's values as [n], or as [n, K, 1] if any of them is one for each user."""
    if not any(isinstance(value, tuple) for value in values):
        return values
    if name not in ("rate", "eps", *PILOT_SETTINGS):
        raise ValueError(
            f"Commas in {flag(name)} separate users, which needs a channel file and a single "
            "value. Separate the values of a grid with spaces."
        )
    return [np.broadcast_to(shared.per_stream(name, x, users), (users, 1)) for x in values]
