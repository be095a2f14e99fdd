"""What `sweep` prints: a table with one row for each grid point and algorithm, and remarks."""

from typing import Any

import numpy as np

from jaxoutage._cli.tables.text import good_draws, left_out, number, share, table
from jaxoutage._sweep import statistics
from jaxoutage._sweep.channels.grid import SETTINGS
from jaxoutage._sweep.labels import short


def summary(results: Any, channel: Any) -> str:
    """For the Dataset `results`. If the draws came from `channel`, its bad ones are left out."""
    is_good = np.array(True) if channel is None else good_draws(channel)
    remarks = [left_out(is_good := is_good.ravel()[: results.sizes["draw"]])]
    results = results.isel(draw=is_good) if remarks[0] else results
    settings, rows = [name for name in SETTINGS if name in results.dims], []
    # One grid point is loaded at a time, which bounds the memory that a large file takes.
    for position in np.ndindex(*(results.sizes[name] for name in settings)):
        point = results.isel(dict(zip(settings, position, strict=True)))
        labels, columns = {name: short(point[name].item()) for name in settings}, _columns(point)
        for name in results["algorithm"].values.tolist():
            cells = {heading: column.get(name, "") for heading, column in columns.items()}
            rows.append({"algorithm": name} | labels | cells)

    draws = f"{results.sizes['draw']:,} draws"
    title = f"Mean sum outage rate of {draws} in bit/s/Hz"
    if "total_power" in results:
        title = f"Mean total power in dB over those of {draws} that all solve"
    elif "interference_alignment" in results["algorithm"]:
        aligned = results.converged.sel(algorithm="interference_alignment").values
        if failed := np.count_nonzero(~aligned):
            designs = f"{failed:,} of its {aligned.size:,} designs"
            remarks.append(f"Interference alignment did not align in {designs}.")
    return table(f"{title}, with 95% intervals", results.attrs["signal"], rows, remarks)


def _columns(point: Any) -> dict[str, dict[str, str]]:
    """For each heading, the cell of each algorithm. The last algorithm is the baseline."""
    names = point["algorithm"].values.tolist()
    baseline = names[-1]
    if "total_power" in point:
        values = point.total_power.compute()
        means = statistics.summary(values, db=True)
        columns = {"feasible": _each(point.feasible, share), "in the mean": _each(means.draws, str)}
        columns["power"] = _cells(means)
        if len(names) > 1:
            spent = statistics.summary(values, baseline=baseline, db=True)
            columns[f"dB saved over {baseline}"] = _cells(
                statistics.as_saving(spent, baseline), "+"
            )
    else:
        values = point.sum_rate.compute()
        columns = {"sum rate": _cells(statistics.mean_interval(values))}
        if len(names) > 1:
            gains = statistics.paired_difference(values, baseline)
            columns[f"gain over {baseline}"] = _cells(gains, "+")
    return columns | {"converged": _each(point.converged, share)}


def _cells(means: Any, sign: str = "") -> dict[str, str]:
    """Each algorithm's mean with the half-width of its interval, or "-" if no draw counts."""
    cells = {}
    for name in means["algorithm"].values.tolist():
        own = {field: x.item() for field, x in means.sel(algorithm=name).data_vars.items()}
        spread = "" if np.isnan(own["high"]) else f" +/- {number(own['high'] - own['average'])}"
        cells[name] = "-" if own.get("draws") == 0 else number(own["average"], sign) + spread
    return cells


def _each(array: Any, cell: Any) -> dict[str, str]:
    """The function `cell` applied to each algorithm's part of a DataArray."""
    return dict(zip(array["algorithm"].values.tolist(), map(cell, array.values), strict=True))
