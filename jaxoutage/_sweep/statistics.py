"""Means over draws with confidence intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from jaxoutage._sweep.storing.results import import_xarray

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def mean_interval(
    values: "DataArray", *, where: "DataArray | None" = None, confidence: float = 0.95
) -> "Dataset":
    """The mean over `draw`, with Student's t interval.

    The interval takes the draws to be independent, which neighbouring subcarriers or snapshots
    are not. A NaN draw is never skipped: it makes its mean NaN. One draw has no interval.

    Args:
        values: real, with a `draw` dimension, such as a sweep's `sum_rate`.
        where: the draws that count, as booleans over some dimensions of `values`. For the draws
            that every algorithm solves, that is `results.feasible.all("algorithm")`.
        confidence: the probability that the interval covers the true mean.

    Returns:
        `average`, `low`, `high` and `standard_error`, over the other dimensions of `values` and in
        its units. With `where`, also the number of `draws` in each mean.
    """
    require_draws(values)
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}.")
    xarray, numbers = import_xarray(), values.astype(np.float64, copy=False)
    counted = xarray.ones_like(values, bool)
    if where is not None:
        counted = counted & _checked_mask(where, values)
    count = counted.sum("draw")

    def total(terms: "DataArray") -> "DataArray":
        return terms.where(counted, 0).sum("draw", skipna=False)

    with np.errstate(invalid="ignore", divide="ignore"):  # too few draws give NaN
        average = total(numbers) / count
        error = (total((numbers - average) ** 2) / (count * (count - 1))) ** 0.5
        half_width = scipy.special.stdtrit(count - 1, (1 + confidence) / 2) * error
    fields = {
        "average": average,
        "low": average - half_width,
        "high": average + half_width,
        "standard_error": error,
    }
    return xarray.Dataset(
        {name: field.assign_attrs(values.attrs) for name, field in fields.items()}
        | ({} if where is None else {"draws": count.drop_attrs()}),
        attrs={"confidence": confidence, "draws": values.sizes["draw"]},
    )


def paired_difference(
    values: "DataArray",
    baseline: str,
    *,
    where: "DataArray | None" = None,
    confidence: float = 0.95,
) -> "Dataset":
    """How much each other algorithm gains over `baseline`, compared draw by draw.

    Pairing cancels the luck of the draw, so this interval is the one that tells algorithms apart.

    Args:
        values: with `algorithm` and `draw` dimensions, such as a sweep's `sum_rate`.
        baseline: the algorithm to subtract.
        where, confidence: as in `mean_interval`, whose fields are returned.
    """
    require_draws(values)
    names = values["algorithm"].values.tolist() if "algorithm" in values.dims else []
    if baseline not in names:
        raise ValueError(
            f"baseline must be on the `algorithm` dimension of values, {names}, not {baseline!r}."
        )
    if where is not None and "algorithm" in _checked_mask(where, values).dims:
        where = where.drop_sel(algorithm=baseline) & where.sel(algorithm=baseline, drop=True)
    values = values.astype(np.float64, copy=False)
    gain = values.drop_sel(algorithm=baseline) - values.sel(algorithm=baseline, drop=True)
    gain.attrs = values.attrs | {"long_name": f"Gain over {baseline}"}
    return mean_interval(gain, where=where, confidence=confidence)


def mean_power(
    power: "DataArray", baseline: str | None = None, confidence: float = 0.95
) -> "Dataset":
    """The mean power in dB, or the mean of the dB saved over `baseline`, on `solved_by_all`."""
    require_draws(power)
    where = (power < np.inf).drop_attrs()
    if "algorithm" in where.dims:
        where = where.transpose(..., "algorithm", "draw")
        where = where.copy(data=solved_by_all(where.values))
    if baseline is not None:
        with np.errstate(invalid="ignore"):  # between draws that are not counted
            saved = -decibels(power)
            means = paired_difference(saved, baseline, where=where, confidence=confidence)
        names = power.attrs | {"long_name": f"Power saved over {baseline}", "units": "dB"}
        return means.assign(average=means.average.assign_attrs(names))
    means = mean_interval(power, where=where, confidence=confidence).drop_vars("standard_error")
    # To first order, since power has a long tail and its own interval often reaches below 0.
    level, half_width = decibels(means.average), 10 / np.log(10) * (means.high / means.average - 1)
    return means.assign(average=level, low=level - half_width, high=level + half_width)


def decibels(ratio: "DataArray") -> "DataArray":
    with np.errstate(divide="ignore"):
        levels = 10 * np.log10(ratio.values)
    return ratio.copy(data=levels).assign_attrs(units="dB")


def solved_by_all(solved: np.ndarray) -> np.ndarray:
    """Of the draws that each algorithm solves, [..., algorithm, draw], those that all solve.

    An algorithm that solves none is left out of the comparison, which it would only empty.
    """
    takes_part = solved.any(-1, keepdims=True)
    return solved & (solved | ~takes_part).all(-2, keepdims=True)


def share_interval(flags: "DataArray", confidence: float = 0.95) -> "Dataset":
    """`mean_interval` for booleans, with Clopper and Pearson's interval: t fails at 0 and 1."""
    means = mean_interval(flags, confidence=confidence)
    hits, draws, tail = flags.sum("draw"), flags.sizes["draw"], (1 - confidence) / 2
    return means.assign(
        low=scipy.special.betaincinv(hits, draws - hits + 1, tail).where(hits > 0, 0),
        high=scipy.special.betaincinv(hits + 1, draws - hits, 1 - tail).where(hits < draws, 1),
    )


def require_draws(values: Any) -> None:
    is_array = isinstance(values, import_xarray().DataArray)
    if not is_array or not values.sizes.get("draw") or values.dtype.kind not in "biuf":
        raise ValueError(
            "values must be a real DataArray with a `draw` dimension, such as results.sum_rate."
        )


def _checked_mask(where: Any, values: "DataArray") -> "DataArray":
    xarray = import_xarray()
    is_mask = isinstance(where, xarray.DataArray) and where.dtype == bool
    if not is_mask or not set(where.dims) <= set(values.dims):
        raise ValueError(
            f"where must be a DataArray of booleans over some of {values.dims}, such as "
            'results.feasible.all("algorithm"). Select from both alike.'
        )
    return xarray.align(where, values, join="exact")[0]  # else a mismatch would drop draws
