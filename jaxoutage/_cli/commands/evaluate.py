"""`jaxoutage evaluate`: the exact rates or outages of beams that were made elsewhere."""

import argparse
from functools import partial

import jax
import numpy as np

from jaxoutage._cli.flags import files, shared
from jaxoutage._cli.tables import designs as tables
from jaxoutage._files.atomic import expand
from jaxoutage._files.designs.design_file import read_beams, users_without_beams
from jaxoutage._sweep.channels import designs
from jaxoutage._sweep.channels.options import Options, Targets

SUMMARY = "Judge beams from a file: their exact rates at --eps, or their outages at --rate."


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = shared.adder(parser)
    add("channels", files.CHANNELS_HELP)
    add("beams", "a design file, or a .npz or .mat file with the arrays tx and rx")
    add("--beam-axes AXES", "the axes of tx and rx, such as antenna,stream,user,draw")
    shared.add_method_flags(add)
    files.add_output_flags(add)
    shared.add_single_settings(parser)
    shared.add_channel_flags(parser)


def run(flags: argparse.Namespace) -> None:
    settings = shared.single_settings(flags)
    if "eps" not in settings and "rate" not in settings:
        raise ValueError("Give an outage target such as --eps 0.1, or a rate such as --rate 2.")
    files.check_design_output(flags, channel=flags.channels, beam=flags.beams)
    channel, description = files.read(flags.channels, flags, settings, needs_noise=False)
    print(description, flush=True)
    goal = shared.goal(settings, channel.users)
    beams = read_beams(flags.beams, channel, flags.beam_axes, flags.max_bytes)

    # A user's trailing columns count as padding, not as streams, if they are zero in every draw.
    sent = np.asarray(designs.stream_power(beams))
    is_used = np.any((sent > 0).reshape(-1, *sent.shape[-2:]), axis=0)
    streams = tuple(int(np.flatnonzero(row).max(initial=0)) + 1 for row in is_used)
    options = Options(streams, flags.method, flags.terms).checked()
    batch = np.broadcast_shapes(channel.batch_shape, beams.batch_shape)
    beams = jax.tree.map(lambda side: np.asarray(side)[..., : max(streams)], beams)
    beams = jax.tree.map(lambda side: np.broadcast_to(side, batch + side.shape[-3:]), beams)

    power = designs.by_transmitter(channel, sent)
    ends = dict.fromkeys(f"{end:.4g}" for end in (np.nanmin(power), np.nanmax(power)))
    print(f"Read {flags.beams}\n  streams: {','.join(map(str, streams))}")
    print(f"  power of each transmitter: {' to '.join(ends)}", flush=True)
    if (power > designs.default_budget(channel, options) * (1 + designs.SLACK)).any():
        print("  that is more than design's default budget, which is 1 for each stream")

    # Without --eps, any outage is acceptable.
    targets = Targets.of(options, 0, goal.get("eps", 1.0), goal.get("rate"), None, None)
    design = designs.judged(channel, beams, True, options, targets)
    files.write_design(flags.out, design, goal | {"method": options.method, "terms": options.terms})
    table = partial(tables.rates, has_convergence=False)
    if "rate" in goal:
        table = partial(tables.outages, streams=streams, has_target="eps" in goal)
    has_beams = ~users_without_beams(beams).any(-1)
    tables.show(table, channel, {expand(flags.beams).name: design}, options.method, has_beams)
