"""`jaxoutage sweep`: algorithms compared over a grid of settings and many draws."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxoutage._cli.flags import algorithms as imports
from jaxoutage._cli.flags import files, hosts, numbers, shared
from jaxoutage._cli.tables import sweeps as sweep_tables
from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._files.atomic import expand
from jaxoutage._files.channels.load import ChannelFile
from jaxoutage._sweep.api import sweep
from jaxoutage._sweep.planning.grid import RELATIVE
from jaxoutage._sweep.planning.sources import random_links

SUMMARY = (
    "Compare algorithms over a grid of settings, by rate or with --rate by power. The same command "
    "resumes a stopped run."
)

_FOR_RANDOM_DRAWS = ("users", "rx", "tx", "path_loss_db", "no_normalize")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("channels", nargs="?", help="a .npz, .npy or .mat file; without one, draws are random")
    add("--out", required=True, metavar="FILE", help="the .nc file of results")
    add("--draws", type=numbers.count, metavar="N", help="how many (default with a file: all)")
    add("--beams", action="store_true", help="keep the beams too")

    add = parser.add_argument_group("random draws").add_argument
    add("--users", type=numbers.count, metavar="K", help="how many receivers")
    add("--rx", type=numbers.each(numbers.count), metavar="N", help="receive antennas; or N,N,...")
    add(
        "--tx",
        type=numbers.each(numbers.count, "transmitter"),
        metavar="N",
        help="transmit antennas; or N,N,...",
    )
    add("--path-loss-db", type=numbers.matrix, metavar="ROWS", help="one per user, as 0,10 10,0")
    add("--no-normalize", action="store_true", default=None, help="let each link's power fade")

    grid = parser.add_argument_group(
        "the grid", "Values are listed, or are a range such as 0:5:30."
    )
    shared.add_settings(grid)
    grid.add_argument(
        "--algorithms",
        nargs="+",
        action="extend",
        type=imports.algorithm,
        metavar="NAME",
        help=f"from {', '.join(ALGORITHMS)}, or your own module:function (default: joint)",
    )
    shared.add_channel_flags(parser)
    shared.add_design_flags(parser)

    running = parser.add_argument_group("running")
    add = running.add_argument
    add("--chunk", type=numbers.count, metavar="N", help="draws at once (default: fits memory)")
    add("--redo", nargs="+", action="extend", metavar="NAME", help="discard its finished chunks")
    add("--no-progress", action="store_true", help="show no progress bar")
    hosts.add_flags(running)


def run(flags: argparse.Namespace) -> None:
    grid = shared.settings(flags)
    if "eps" not in grid:
        raise ValueError("Give the outage target, such as --eps 0.1.")
    _check_source(flags, grid)
    files.require_not_input(flags.out, channel=flags.channels)
    hosts.join(flags)
    algorithms = imports.algorithms(flags.algorithms or ["joint"])

    def say(text: str) -> None:
        if jax.process_index() == 0:
            print(text, flush=True)

    if flags.channels is None:
        source, users, transmitters = _random_source(flags)
    else:
        channel, description = _read(flags, grid)
        say(description)
        source, users, transmitters = {"channel": channel}, channel.users, channel.transmitters
    was_finished = expand(flags.out).exists()
    with sweep(
        **source,
        **{shared.setting_of(name): _values(name, grid[name], users) for name in grid},
        **shared.design_arguments(flags, users, transmitters),
        draws=flags.draws,
        seed=flags.seed,
        algorithms=algorithms,
        beams=flags.beams,
        out=flags.out,
        redo=flags.redo or (),
        chunk=flags.chunk,
        progress=not flags.no_progress,
    ) as results:
        say(f"{flags.out} was already finished." if was_finished else f"Wrote {flags.out}")
        say(f"\n{sweep_tables.summary(results)}")


def _check_source(flags: argparse.Namespace, grid: dict[str, Any]) -> None:
    if flags.channels is not None:
        if own := [name for name in _FOR_RANDOM_DRAWS if getattr(flags, name) is not None]:
            raise ValueError(
                f"The channel file has its own sizes and links: leave out {shared.spelled(own)}."
            )
        return
    if unused := files.reading_arguments(flags):
        raise ValueError(f"Name a channel file, or leave out {shared.spelled(unused)}.")
    given = {name for name, value in vars(flags).items() if value is not None}
    given |= {RELATIVE[name] for name in RELATIVE if name in grid}
    given |= {"users"} if isinstance(flags.serving, tuple) else set()
    if missing := [n for n in ("users", "rx", "tx", *RELATIVE.values(), "draws") if n not in given]:
        raise ValueError(f"Random draws need {shared.spelled(missing)}. Or name a channel file.")


def _random_source(flags: argparse.Namespace) -> tuple[dict[str, Any], int, int]:
    """The arguments of `sweep` that describe the draws, and the users and transmitters."""
    users = len(flags.serving) if flags.users is None else flags.users
    serving = shared.one_or_each("serving", flags.serving, users)
    source = {
        "users": users,
        "rx_antennas": shared.one_or_each("rx", flags.rx, users),
        "tx_antennas": flags.tx
        if serving is not None
        else shared.one_or_each("tx", flags.tx, users),
        "serving": (serving,) * users if isinstance(serving, int) else serving,
        "signal": flags.signal,
        "path_loss_db": flags.path_loss_db,
    }
    links, _ = random_links(**source)
    return source | {"normalize": not flags.no_normalize}, users, len(links.tx_antennas)


def _read(flags: argparse.Namespace, grid: dict[str, list[Any]]) -> ChannelFile:
    """A variance with one value belongs to the channel, and is taken out of `grid`."""
    fixed = {name: grid.pop(name)[0] for name in RELATIVE if len(grid.get(name, ())) == 1}
    replaced = {name: grid[name][0] for name in RELATIVE if name in grid}
    channel, description = files.read(flags.channels, flags, fixed | replaced, swept=grid)
    lines = [f"  {name} then takes each value of {shared.flag(name)}" for name in replaced]
    if "correlation" in grid:
        lines.append("  both correlations are replaced by the sweep's --correlation")
    return ChannelFile(channel, "\n".join([description, *lines]))


def _values(name: str, values: list[Any], users: int) -> Any:
    """[n], or [n, K, 1] if any of them is one for each user."""
    if not any(isinstance(value, tuple) for value in values):
        return values
    if name == "noise_var":
        raise ValueError(
            "Commas in --noise-var separate users, which needs a channel file and a single value. "
            "Separate the values of a grid with spaces."
        )
    return [np.broadcast_to(shared.per_stream(name, x, users), (users, 1)) for x in values]
