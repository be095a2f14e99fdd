"""What `design` and `evaluate` print: a table with one row for each design, and remarks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxoutage._cli.tables.text import good_draws, left_out, number, share, table
from jaxoutage._design.result import Design
from jaxoutage._files.messages import list_draws
from jaxoutage._model import padding
from jaxoutage._model.channel import Channel
from jaxoutage._outage.functions import leakage
from jaxoutage._sweep.statistics import solved_by_all

Designs = dict[str, Design]
# A title, and for each design its cells by heading.
Table = tuple[str, list[dict[str, str]]]


def show(kind: Callable, channel: Channel, designs: Designs, method: str, keep: Any = True) -> None:
    """Print the table that `kind` makes, over the channel's good draws that are also in `keep`."""
    is_good = good_draws(channel) & keep
    remarks = [left_out(is_good)]
    title, rows = kind({name: d[is_good] for name, d in designs.items()} if remarks[0] else designs)
    alignment = designs.get("interference_alignment") if kind is not powers else None
    if alignment and (failed := np.count_nonzero(is_good & ~np.asarray(alignment.converged))):
        leaked = np.asarray(leakage(channel, alignment.beams))[is_good]
        remarks.append(
            f"Interference alignment did not align on {failed} of {leaked.size} draws: leakage is "
            f"up to {100 * leaked.max():.2g}% of the received power."
        )
    for name, design in designs.items():
        if (is_nan := is_good & np.isnan(design.outage).any((-2, -1))).any():
            cure = " Use --method auto, or more --terms." * (method == "series")
            which = f"{is_nan.sum()} draws: {list_draws(is_nan[..., None])}"
            remarks.append(f"{name} has NaN rates or outages on {which}.{cure}")
    rows = [{"algorithm": name} | row for name, row in zip(designs, rows, strict=True)]
    print(table(title, channel.signal, rows, remarks))


def rates(designs: Designs, has_convergence: bool = True) -> Table:
    rows = []
    for design in designs.values():
        users = np.asarray(design.rates).sum(-1)
        row = {"sum rate": number(users.sum(-1).mean()), "worst user": number(users.min(-1).mean())}
        rows.append(row | {"converged": share(design.converged)} if has_convergence else row)
    return "Mean outage rates in bit/s/Hz", rows


def powers(designs: Designs) -> Table:
    power = np.array([np.ravel(design.total_power) for design in designs.values()])
    counted, rows = solved_by_all(power < np.inf), []
    for design, own, common in zip(designs.values(), power, counted, strict=True):
        row = {"feasible": share(design.feasible), "power": "-", "in dB": "-"}
        if common.any():
            mean = own[common].mean()
            row["power"] = f"{mean:#.5g}"
            row["in dB"] = f"{10 * np.log10(mean) if mean else -np.inf:.2f}"
        rows.append(row | {"converged": share(design.converged)})
    draws = f"{counted.any(0).sum():,} of {power.shape[1]:,} draws"
    return f"Mean total power over the {draws} that all solve", rows


def outages(designs: Designs, streams: padding.Counts, has_target: bool) -> Table:
    rows = []
    for design in designs.values():
        outage = np.asarray(design.outage)[..., padding.mask(streams)]
        means = {"mean outage": outage.mean(), "worst stream": outage.max(-1).mean()}
        row = {name: f"{value:#.4g}" for name, value in (means | {"highest": outage.max()}).items()}
        rows.append(row | {"feasible": share(design.feasible)} if has_target else row)
    return "Outage probabilities at the given rates", rows
