"""What `sweep` prints about its results."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxoutage._cli.tables import text as tables
from jaxoutage._sweep import statistics
from jaxoutage._sweep.planning.grid import SETTINGS
from jaxoutage._sweep.planning.labels import describe_signal, short

if TYPE_CHECKING:
    from xarray import Dataset

# For each heading, the cells of the algorithms that have one.
Columns = dict[str, dict[str, str]]


def summary(results: "Dataset") -> str:
    """One row for each grid point and algorithm."""
    names, draws = results["algorithm"].values.tolist(), results.sizes["draw"]
    is_least_power = "total_power" in results
    rows: list[list[str]] = []
    for point, settings in _points(results):
        columns = (_powers if is_least_power else _rates)(point, names)
        columns["converged"] = _shares(point, "converged", names)
        rows = rows or [["algorithm", *settings, *columns]]
        for name in names:
            rows.append([name, *settings.values(), *(c.get(name, "") for c in columns.values())])
    if is_least_power:
        title = f"Mean total power in dB over those of {draws:,} draws that all solve"
    else:
        title = f"Mean sum outage rate of {draws:,} draws in bit/s/Hz"
    lines = [f"{title}, with 95% intervals", describe_signal(results.attrs["signal"])]
    return "\n".join([*lines, tables.table(rows), *([] if is_least_power else _remarks(results))])


def _points(results: "Dataset") -> Iterator[tuple["Dataset", dict[str, str]]]:
    """A point at a time, which bounds the memory that a large file takes."""
    settings = [name for name in SETTINGS if name in results.dims]
    for position in np.ndindex(*(results.sizes[name] for name in settings)):
        point = results.isel(dict(zip(settings, position, strict=True)))
        yield point, {name: short(point[name].item()) for name in settings}


def _rates(point: "Dataset", names: list[str]) -> Columns:
    rates = point.sum_rate.compute()
    columns = {"sum rate": _intervals(statistics.mean_interval(rates))}
    if len(names) > 1:
        gains = statistics.paired_difference(rates, names[-1])
        columns[f"gain over {names[-1]}"] = _intervals(gains, sign="+")
    return columns


def _powers(point: "Dataset", names: list[str]) -> Columns:
    power = point.total_power.compute()
    means = statistics.mean_power(power)
    columns = {
        "feasible": _shares(point, "feasible", names),
        "in the mean": dict(zip(names, map(str, means.draws.values), strict=True)),
        "power": _intervals(means),
    }
    if len(names) > 1:
        saved = statistics.mean_power(power, names[-1])
        columns[f"dB saved over {names[-1]}"] = _intervals(saved, sign="+")
    return columns


def _intervals(means: "Dataset", sign: str = "") -> dict[str, str]:
    cells = {}
    for name in means["algorithm"].values.tolist():
        own = {str(field): x.item() for field, x in means.sel(algorithm=name).data_vars.items()}
        if own.get("draws") == 0:
            cells[name] = "-"
        else:
            cells[name] = tables.interval(own["average"], own["high"], sign)
    return cells


def _shares(point: "Dataset", flags: str, names: list[str]) -> dict[str, str]:
    return dict(zip(names, map(tables.share, point[flags].values), strict=True))


def _remarks(results: "Dataset") -> list[str]:
    if "interference_alignment" not in results["algorithm"]:
        return []
    aligned = results.converged.sel(algorithm="interference_alignment").values
    failed = np.count_nonzero(~aligned)
    remark = f"Interference alignment did not align in {failed:,} of its {aligned.size:,} designs."
    return [remark] if failed else []
