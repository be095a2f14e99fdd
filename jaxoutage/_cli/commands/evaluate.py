"""`jaxoutage evaluate`: the exact rates or outages of beams that were made elsewhere."""

import argparse

import jax
import numpy as np

import jaxoutage
from jaxoutage._cli.commands.design import checked_goal
from jaxoutage._cli.flags import files, shared
from jaxoutage._cli.tables import designs as design_tables
from jaxoutage._files.atomic import expand
from jaxoutage._files.designs.design_file import read_beams, save_design
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._sweep.planning.options import Options, Targets
from jaxoutage._sweep.running import designs

SUMMARY = "Judge beams from a file: their exact rates at --eps, or their outages at --rate."

_ANY_OUTAGE = 1.0


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("channels", help="a .npz, .npy or MATLAB .mat file")
    add("beams", help="a design file, or a .npz or .mat file with the arrays tx and rx")
    add("--beam-axes", metavar="AXES", help="those of tx and rx, such as antenna,stream,user,draw")
    shared.add_settings(parser, but="correlation")
    shared.add_method_flags(parser)
    files.add_output_flags(parser)
    shared.add_channel_flags(parser)


def run(flags: argparse.Namespace) -> None:
    settings = shared.single_settings(flags)
    if "eps" not in settings and "rate" not in settings:
        raise ValueError("Give an outage target such as --eps 0.1, or a rate such as --rate 2.")
    files.check_design_output(flags, channel=flags.channels, beam=flags.beams)
    channel, description = files.read(flags.channels, flags, settings)
    print(description, flush=True)
    goal = checked_goal(settings, channel.users)
    beams = _read(flags, channel)
    options = Options(_streams_in_use(beams), flags.method, flags.terms).checked()
    beams = jax.tree.map(lambda side: np.asarray(side)[..., : max(options.streams)], beams)
    print(_describe(flags.beams, channel, beams, options), flush=True)

    targets = Targets.of(options, 0, goal.get("eps", _ANY_OUTAGE), goal.get("rate"), None, None)
    design = designs.judged(channel, beams, True, options, targets)
    if flags.out is not None:
        record = {shared.setting_of(name): value for name, value in goal.items()}
        record |= {"method": options.method, "terms": options.terms}
        save_design(flags.out, design, jaxoutage_version=jaxoutage.__version__, **record)
        print(f"Wrote {flags.out}", flush=True)
    found = {expand(flags.beams).name: design}
    if "rate" in goal:
        table = design_tables.outages(found, options, has_target="eps" in goal)
    else:
        table = design_tables.rates(found, with_convergence=False)
    print("", table, *design_tables.remarks(channel, found, options, False), sep="\n")


def _read(flags: argparse.Namespace, channel: Channel) -> Beams:
    """With the channel's batch shape, also if one set of beams serves every draw."""
    limit = {} if flags.max_bytes is None else {"max_bytes": flags.max_bytes}
    beams = read_beams(flags.beams, channel, axes=flags.beam_axes, **limit)
    batch = np.broadcast_shapes(channel.batch_shape, beams.batch_shape)
    return jax.tree.map(lambda side: np.broadcast_to(side, batch + side.shape[-3:]), beams)


def _streams_in_use(beams: Beams) -> tuple[int, ...]:
    """A user's last columns are padding if they are zero in every draw."""
    sent = np.asarray(designs.stream_power(beams) > 0)
    used = np.asarray(sent.reshape(-1, *sent.shape[-2:]).any(0))
    return tuple(int(np.flatnonzero(row).max(initial=0)) + 1 for row in used)


def _describe(path: str, channel: Channel, beams: Beams, options: Options) -> str:
    power = np.asarray(designs.by_transmitter(channel, designs.stream_power(beams)))
    valid = power[np.isfinite(power)]
    ends = dict.fromkeys(f"{end:.4g}" for end in (valid.min(initial=np.inf), valid.max(initial=0)))
    lines = [
        f"Read {path}",
        f"  streams: {','.join(map(str, options.streams))}",
        f"  power of each transmitter: {' to '.join(ends)}",
    ]
    if (power > designs.default_budget(channel, options) * (1 + designs.SLACK)).any():
        lines.append("  that is more than design's default budget, which is 1 for each stream")
    return "\n".join(lines)
