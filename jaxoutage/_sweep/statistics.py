"""Means and medians over the draws, with confidence intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from jaxoutage._sweep.storing.results import import_xarray

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def mean_interval(
    values: "DataArray", *, where: "DataArray | None" = None, confidence: float = 0.95
) -> "Dataset":
    """The mean over the `draw` dimension, with Student's t confidence interval.

    The interval assumes independent draws, which neighbouring subcarriers or snapshots are not. A
    draw that is NaN is never skipped: it makes its mean NaN. With one draw, the interval is NaN.

    Args:
        values: a real DataArray with a `draw` dimension, such as a sweep's `sum_rate`.
        where: the draws that count, as booleans over some dimensions of `values`. For the draws
            that every algorithm solves, that is `results.feasible.all("algorithm")`.
        confidence: the probability that the interval covers the true mean.

    Returns:
        A Dataset of `average`, `low`, `high` and `standard_error`, which have the other dimensions
        of `values` and its units. With `where`, it also holds the number of `draws` in each mean.
    """
    require_draws(values)
    _require_confidence(confidence)
    xarray, numbers = import_xarray(), values.astype(np.float64, copy=False)
    counted = xarray.ones_like(values, bool) & (where is None or checked_mask(where, values))
    count = counted.sum("draw")
    with np.errstate(invalid="ignore", divide="ignore"):  # too few draws give NaN
        mean = numbers.where(counted, 0).sum("draw", skipna=False) / count
        squares = ((numbers - mean) ** 2).where(counted, 0).sum("draw", skipna=False)
        error = (squares / (count * (count - 1))) ** 0.5
        margin = scipy.special.stdtrit(count - 1, (1 + confidence) / 2) * error
    found = {"average": mean, "low": mean - margin, "high": mean + margin, "standard_error": error}
    means = xarray.Dataset({name: x.assign_attrs(values.attrs) for name, x in found.items()})
    means.attrs = {"confidence": confidence, "draws": values.sizes["draw"]}
    count.attrs = {}
    return means if where is None else means.assign(draws=count)


def paired_difference(
    values: "DataArray",
    baseline: str,
    *,
    where: "DataArray | None" = None,
    confidence: float = 0.95,
) -> "Dataset":
    """How much each other algorithm gains over `baseline`, compared draw by draw.

    A good channel draw helps every algorithm, and taking differences cancels that. So this interval
    is narrower than those of the separate means, and is the one to use to tell algorithms apart.

    Args:
        values: a DataArray with `algorithm` and `draw` dimensions, such as a sweep's `sum_rate`.
        baseline: the algorithm to subtract.
        where, confidence: as in `mean_interval`, whose fields are returned.
    """
    require_draws(values)
    gain = _gain(values, baseline)
    if where is not None and "algorithm" in checked_mask(where, values).dims:
        where = where.drop_sel(algorithm=baseline) & where.sel(algorithm=baseline, drop=True)
    return mean_interval(gain, where=where, confidence=confidence)


def summary(
    values: "DataArray",
    statistic: str = "mean",
    *,
    baseline: str | None = None,
    db: bool = False,
    common: bool = True,
    unsolved: float = np.inf,
    confidence: float = 0.95,
) -> "Dataset":
    """A statistic's `average`, `low` and `high`, and the number of `draws` that count as solved.

    A draw is solved where its value is finite. The arguments are those of `plot.curves`.
    """
    require_draws(values)
    _require_confidence(confidence)
    solved = values.copy(data=np.isfinite(values.values))
    solved.attrs = {}
    if statistic == "solved":
        return share_interval(solved, confidence).assign(draws=solved.sum("draw"))
    if statistic == "median":
        values = values.astype(np.float64).fillna(unsolved)
        values = decibels(values) if db else values
        if baseline is not None:  # two unsolved draws are a tie
            values = _gain(values, baseline).fillna(0)
        return _median_interval(values, confidence).assign(draws=solved.sum("draw").min())
    shared = [name for name in values.dims if name != "draw" and (common or name == "algorithm")]
    counted = solved & (solved | ~solved.any("draw")).all(shared)  # as in `solved_by_all`
    if baseline is not None:
        values = decibels(values) if db else values
        return paired_difference(values, baseline, where=counted, confidence=confidence)
    if values.dtype == bool and not db:
        return share_interval(values, confidence).assign(draws=solved.sum("draw"))
    means = mean_interval(values, where=counted, confidence=confidence).drop_vars("standard_error")
    if not db:
        return means
    # The interval is converted to dB to first order. Power has a long tail, so the lower end of its
    # own interval is often negative, and has no logarithm.
    level, half_width = decibels(means.average), 10 / np.log(10) * (means.high / means.average - 1)
    return means.assign(average=level, low=level - half_width, high=level + half_width)


def as_saving(gains: "Dataset", baseline: str) -> "Dataset":
    """The `summary` of the dB that others spend beyond the baseline, as the dB that they save."""
    names = gains.average.attrs | {"long_name": f"Power saved over {baseline}"}
    return gains.assign(
        average=(0 - gains.average).assign_attrs(names), low=-gains.high, high=-gains.low
    )


def decibels(ratio: "DataArray") -> "DataArray":
    with np.errstate(divide="ignore"):
        levels = 10 * np.log10(ratio.values)
    return ratio.copy(data=levels).assign_attrs(units="dB")


def solved_by_all(solved: np.ndarray) -> np.ndarray:
    """Narrow a mask [..., algorithm, draw] of solved draws to those that every algorithm solves.

    An algorithm that solves no draw is ignored, since it would leave nothing to compare.
    """
    takes_part = solved.any(-1, keepdims=True)
    return solved & (solved | ~takes_part).all(-2, keepdims=True)


def share_interval(flags: "DataArray", confidence: float = 0.95) -> "Dataset":
    """The share of true flags, with Clopper and Pearson's interval, which also holds at 0 and 1."""
    means = mean_interval(flags, confidence=confidence)
    hits, draws, tail = flags.sum("draw"), flags.sizes["draw"], (1 - confidence) / 2
    return means.assign(
        low=scipy.special.betaincinv(hits, draws - hits + 1, tail).where(hits > 0, 0),
        high=scipy.special.betaincinv(hits + 1, draws - hits, 1 - tail).where(hits < draws, 1),
    )


def require_draws(values: Any) -> None:
    is_array = isinstance(values, import_xarray().DataArray)
    if not is_array or not values.sizes.get("draw") or values.dtype.kind not in "biuf":
        rule = "a real DataArray with a `draw` dimension, such as results.sum_rate"
        raise ValueError(f"values must be {rule}.")


def _require_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}.")


def _gain(values: "DataArray", baseline: str) -> "DataArray":
    names = values["algorithm"].values.tolist() if "algorithm" in values.dims else []
    if baseline not in names:
        raise ValueError(
            f"baseline must be on the `algorithm` dimension of values, {names}, not {baseline!r}."
        )
    numbers = values.astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):  # inf − inf
        gain = numbers.drop_sel(algorithm=baseline) - numbers.sel(algorithm=baseline, drop=True)
    return gain.assign_attrs(values.attrs | {"long_name": f"Gain over {baseline}"})


def _median_interval(values: "DataArray", confidence: float) -> "Dataset":
    """The median, between two order statistics that cover it whatever the distribution."""
    count, values = (
        values.sizes["draw"],
        values.transpose(..., "draw").drop_vars("draw", errors="ignore"),
    )
    ordered = values.copy(data=np.sort(values.values))
    outside = np.sum(scipy.special.bdtr(np.arange(count), count, 0.5) <= (1 - confidence) / 2)
    with np.errstate(invalid="ignore"):
        median = (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
    low, high = (ordered[..., n].where(outside > 0) for n in (outside - 1, -outside))
    found = {"average": median.assign_attrs(values.attrs), "low": low, "high": high}
    return import_xarray().Dataset(found)


def checked_mask(where: Any, values: "DataArray") -> "DataArray":
    xarray = import_xarray()
    is_mask = isinstance(where, xarray.DataArray) and where.dtype == bool
    if not is_mask or not set(where.dims) <= set(values.dims):
        raise ValueError(
            f"where must be a DataArray of booleans over some of {values.dims}, such as "
            'results.feasible.all("algorithm"). Select from both alike.'
        )
    return xarray.align(where, values, join="exact")[0]  # by default, xarray would drop draws
