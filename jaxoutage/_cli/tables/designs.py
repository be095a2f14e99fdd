"""What `design` and `evaluate` print about designs, each under its name."""

import numpy as np

from jaxoutage._cli.tables import text as tables
from jaxoutage._design.result import Design
from jaxoutage._model import padding
from jaxoutage._model.channel import Channel
from jaxoutage._outage.functions import leakage
from jaxoutage._sweep.planning.labels import describe_signal
from jaxoutage._sweep.planning.options import Options
from jaxoutage._sweep.statistics import solved_by_all

Designs = dict[str, Design]


def rates(designs: Designs, with_convergence: bool = True) -> str:
    rows = [["algorithm", "sum rate", "worst user", "converged"]]
    for name, design in designs.items():
        users = np.asarray(design.rates).sum(-1)
        means = (tables.number(rates.mean()) for rates in (users.sum(-1), users.min(-1)))
        rows.append([name, *means, tables.share(design.converged)])
    rows = rows if with_convergence else [row[:-1] for row in rows]
    return _titled("Mean outage rates in bit/s/Hz", designs, rows)


def powers(designs: Designs) -> str:
    power = np.array([np.ravel(design.total_power) for design in designs.values()])
    counted = solved_by_all(power < np.inf)
    rows = [["algorithm", "feasible", "power", "in dB", "converged"]]
    for (name, design), own, common in zip(designs.items(), power, counted, strict=True):
        mean = own[common].mean() if common.any() else None
        with np.errstate(divide="ignore"):
            shown = ["-", "-"] if mean is None else [f"{mean:#.5g}", f"{10 * np.log10(mean):.2f}"]
        rows.append([name, tables.share(design.feasible), *shown, tables.share(design.converged)])
    common = f"{counted.any(0).sum():,} of {power.shape[1]:,} draws"
    return _titled(f"Mean total power over the {common} that all solve", designs, rows)


def outages(designs: Designs, options: Options, has_target: bool) -> str:
    rows = [["algorithm", "mean outage", "worst stream", "highest", "feasible"]]
    for name, design in designs.items():
        outage = np.asarray(design.outage)[..., padding.mask(options.streams)]
        values = (outage.mean(), outage.max(-1).mean(), outage.max())
        rows.append([name, *(f"{value:#.4g}" for value in values), tables.share(design.feasible)])
    rows = rows if has_target else [row[:-1] for row in rows]
    return _titled("Outage probabilities at the given rates", designs, rows)


def remarks(channel: Channel, designs: Designs, options: Options, least_power: bool) -> list[str]:
    found = []
    alignment = None if least_power else designs.get("interference_alignment")
    if alignment and (failed := np.count_nonzero(~np.asarray(alignment.converged))):
        leaked = np.asarray(leakage(channel, alignment.beams))
        found.append(
            f"Interference alignment did not align on {failed} of {leaked.size} draws: leakage is "
            f"up to {100 * leaked.max():.2g}% of the received power."
        )
    for name, design in designs.items():
        if missing := np.count_nonzero(np.isnan(design.outage).any((-2, -1))):
            cure = " Use --method auto, or more --terms." * (options.method == "series")
            found.append(f"{name} has NaN rates or outages on {missing} draws.{cure}")
    return found


def _titled(title: str, designs: Designs, rows: list[list[str]]) -> str:
    signal = next(iter(designs.values())).signal
    return f"{title}\n{describe_signal(signal)}\n{tables.table(rows)}"
