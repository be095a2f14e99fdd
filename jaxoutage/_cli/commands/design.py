"""`jaxoutage design`: beams for the channels in a file, beside the baselines."""

import argparse
import importlib.resources
from typing import Any

import jaxoutage
from jaxoutage._cli.flags import files, shared
from jaxoutage._cli.tables import designs as design_tables
from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._files.channels.load import ChannelFile
from jaxoutage._files.designs.design_file import save_design
from jaxoutage._model.beams import stream_counts
from jaxoutage._model.channel import Channel
from jaxoutage._model.layout import Layout
from jaxoutage._sweep.planning.competitors import checked_competitors, require_all_used
from jaxoutage._sweep.planning.grid import require_valid, spell_per_user
from jaxoutage._sweep.planning.options import Options, Targets, checked_power, checked_weights
from jaxoutage._sweep.planning.sources import checked_seed
from jaxoutage._sweep.running import designs

SUMMARY = (
    "Design beams for the channels in a file, for the most rate or with --rate for the least "
    "power, and compare them with the baselines."
)

_FOR_PAIRS = ("robust_max_sinr", "max_sinr", "interference_alignment")
_FOR_CELLS = ("regularized_zero_forcing", "zero_forcing")
_EXAMPLE_EPS = 0.1


def add_flags(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("channels", nargs="?", help="a .npz, .npy or MATLAB .mat file")
    source.add_argument("--example", action="store_true", help="use a small built-in channel file")
    shared.add_settings(parser, but="correlation")
    names: dict[str, Any] = {"choices": tuple(ALGORITHMS), "metavar": "NAME"}
    add = parser.add_argument
    add(
        "--algorithm", default="joint", help=f"of {', '.join(ALGORITHMS)} (default: joint)", **names
    )
    add(
        "--baselines",
        nargs="*",
        action="extend",
        help=f"algorithms to compare with, possibly none (default: {' '.join(_FOR_PAIRS)}; for "
        f"base stations, {' '.join(_FOR_CELLS)})",
        **names,
    )
    files.add_output_flags(parser)
    shared.add_channel_flags(parser)
    shared.add_design_flags(parser)


def run(flags: argparse.Namespace) -> None:
    settings = {"eps": _EXAMPLE_EPS} if flags.example else {}
    settings |= shared.single_settings(flags)
    if "eps" not in settings:
        raise ValueError("Give the outage target, such as --eps 0.1.")
    files.check_design_output(flags, channel=flags.channels)
    channel, description = _read(flags, settings)
    print(description, flush=True)

    arguments = shared.design_arguments(flags, channel.users, channel.transmitters)
    weights, power = arguments.pop("weights"), arguments.pop("power")
    options = Options(**arguments)._replace(streams=stream_counts(channel, flags.streams)).checked()
    goal = checked_goal(settings, channel.users)
    targets = Targets.of(
        options,
        checked_seed(flags.seed),
        goal["eps"],
        goal.get("rate"),
        checked_weights(weights, options.shape),
        checked_power(power, channel.transmitters, are_caps="rate" in goal),
    )
    competitors = checked_competitors(_names(flags, channel, options), "rate" in goal)
    for some in (competitors[:1], competitors):
        require_all_used(some, options, "rate" in goal, weights, power)
    goal |= {n: x for n, x in {"weights": weights, "power_limit": power}.items() if x is not None}
    print(f"Designing with {flags.algorithm}: {_describe(goal, options)}", flush=True)

    found = {}
    for competitor in competitors:
        found[competitor.label] = design = designs.built_in(competitor, channel, options, targets)
        if competitor.label == flags.algorithm and flags.out is not None:
            record = {"algorithm": flags.algorithm, "seed": flags.seed, **options._asdict()}
            record |= {"target_rate" if name == "rate" else name: x for name, x in goal.items()}
            save_design(flags.out, design, jaxoutage_version=jaxoutage.__version__, **record)
            print(f"Wrote {flags.out}", flush=True)
    table = design_tables.powers(found) if "rate" in goal else design_tables.rates(found)
    print("", table, *design_tables.remarks(channel, found, options, "rate" in goal), sep="\n")


def checked_goal(settings: dict[str, Any], users: int) -> dict[str, Any]:
    """Whichever of "eps" and "rate" were given, each one number or [K, 1]."""
    goal: dict[str, Any] = {
        n: shared.per_stream(n, settings[n], users) for n in ("rate", "eps") if n in settings
    }
    for name, value in goal.items():
        require_valid(shared.setting_of(name), value)
    return goal


def _read(flags: argparse.Namespace, settings: dict[str, Any]) -> ChannelFile:
    if not flags.example:
        return files.read(flags.channels, flags, settings)
    example = importlib.resources.files("jaxoutage._cli") / "example.npz"
    with importlib.resources.as_file(example) as path:
        return files.read(path, flags, settings)


def _names(flags: argparse.Namespace, channel: Channel, options: Options) -> list[str]:
    """The algorithm and its baselines. One that cannot apply is refused only if it was named."""
    layout = Layout.of(channel, options.streams)
    usual = _FOR_PAIRS if max(map(len, layout.cells)) == 1 else _FOR_CELLS
    names = []
    for name in dict.fromkeys(
        [flags.algorithm, *(usual if flags.baselines is None else flags.baselines)]
    ):
        try:
            ALGORITHMS[name].require_layout(layout)
        except ValueError as error:
            if name == flags.algorithm or flags.baselines is not None:
                raise
            print(f"Leaving out {name}: {error}")
        else:
            names.append(name)
    return names


def _describe(goal: dict[str, Any], options: Options) -> str:
    shown = goal | {"streams": options.streams} | options.changed()

    def phrase(name: str, value: Any) -> str:
        return name.replace("_", " ") + ("" if value is True else f" {spell_per_user(value)}")

    return ", ".join(phrase(name, value) for name, value in shown.items())
