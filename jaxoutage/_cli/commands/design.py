"""`jaxoutage design`: beams for the channels in a file, compared with the baselines."""

import argparse
from pathlib import Path
from typing import Any

from jaxoutage._cli.flags import files, shared
from jaxoutage._cli.tables import designs as tables
from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._model.beams import stream_counts
from jaxoutage._model.layout import Layout
from jaxoutage._sweep.channels import designs
from jaxoutage._sweep.channels.competitors import checked_competitors, require_all_used
from jaxoutage._sweep.channels.grid import spell_per_user
from jaxoutage._sweep.channels.options import Options, Targets, checked_power, checked_weights
from jaxoutage._sweep.plan import checked_seed

SUMMARY = (
    "Design beams for the channels in a file, for the most rate or with --rate for the least "
    "power, and compare them with the baselines."
)

_FOR_PAIRS = ("robust_max_sinr", "max_sinr", "interference_alignment")
_FOR_CELLS = ("regularized_zero_forcing", "zero_forcing")
# For least power, the duality beams are the strongest rival, and add only a second of compiling.
_FOR_CELLS_WITH_RATE = ("duality", *_FOR_CELLS)
_EXAMPLE = Path(__file__).parents[1] / "example.npz"


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = shared.adder(parser.add_mutually_exclusive_group(required=True))
    add("channels", files.CHANNELS_HELP, nargs="?")
    add("--example", "use a small built-in channel file")
    add, names = shared.adder(parser), tuple(ALGORITHMS)
    add("--algorithm NAME", f"one of {', '.join(names)} (default: joint)", names, default="joint")
    for_cells = f"{' '.join(_FOR_CELLS)}, and with --rate also duality"
    usual = f"default: {' '.join(_FOR_PAIRS)}; for base stations, {for_cells}"
    add("--baselines NAME ...", f"algorithms to compare with, if any ({usual})", names, nargs="*")
    files.add_output_flags(add)
    shared.add_single_settings(parser)
    shared.add_channel_flags(parser)
    shared.add_design_flags(parser)


def run(flags: argparse.Namespace) -> None:
    settings = ({"eps": 0.1} if flags.example else {}) | shared.single_settings(flags)
    if "eps" not in settings:
        raise ValueError("Give the outage target, such as --eps 0.1.")
    files.check_design_output(flags, channel=flags.channels)
    channel, description = files.read(
        flags.channels or _EXAMPLE, flags, settings, needs_noise=bool(flags.rate)
    )
    print(description, flush=True)

    # The options are checked, and shared among the algorithms, just as in a sweep.
    arguments = shared.design_arguments(flags, channel.users, channel.transmitters)
    weights, power = arguments.pop("weights"), arguments.pop("power")
    options = Options(**arguments)._replace(streams=stream_counts(channel, flags.streams)).checked()
    goal, is_least_power = shared.goal(settings, channel.users), "rate" in settings
    seed, factors = checked_seed(flags.seed), checked_weights(weights, options.shape)
    limit = checked_power(power, channel.transmitters, are_caps=is_least_power)
    targets = Targets.of(options, seed, goal["eps"], goal.get("rate"), factors, limit)
    names = _algorithms(flags, Layout.of(channel, options.streams), is_least_power)
    competitors = checked_competitors(names, is_least_power)
    for some in (competitors[:1], competitors):  # an option must not be for a baseline alone
        require_all_used(some, options, is_least_power, weights, power)
    goal |= {n: x for n, x in {"weights": weights, "power_limit": power}.items() if x is not None}
    shown = goal | {"streams": options.streams} | options.changed()
    print(f"Designing with {flags.algorithm}:", ", ".join(map(_phrase, shown.items())), flush=True)

    found = {flags.algorithm: designs.built_in(competitors[0], channel, options, targets)}
    record = {"algorithm": flags.algorithm, "seed": flags.seed, **options._asdict(), **goal}
    files.write_design(flags.out, found[flags.algorithm], record)
    for baseline in competitors[1:]:
        found[baseline.label] = designs.built_in(baseline, channel, options, targets)
    tables.show(tables.powers if is_least_power else tables.rates, channel, found, options.method)


def _algorithms(flags: argparse.Namespace, layout: Layout, is_least_power: bool) -> list[str]:
    """The algorithm, then its baselines. A default baseline that cannot apply is left out."""
    for_cells = _FOR_CELLS_WITH_RATE if is_least_power else _FOR_CELLS
    usual = _FOR_PAIRS if max(map(len, layout.cells)) == 1 else for_cells
    baselines = usual if flags.baselines is None else flags.baselines
    names = dict.fromkeys([flags.algorithm, *baselines])
    for name in list(names):
        try:
            ALGORITHMS[name].require_layout(layout)
        except ValueError as error:
            if name == flags.algorithm or flags.baselines is not None:
                raise
            print(f"Leaving out {name}: {error}")
            del names[name]
    return list(names)


def _phrase(setting: tuple[str, Any]) -> str:
    name, value = setting
    return name.replace("_", " ") + ("" if value is True else f" {spell_per_user(value)}")
