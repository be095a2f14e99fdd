"""Means over draws with confidence intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from jaxoutage._sweep.results import import_xarray

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


def mean_interval(values: "DataArray", *, confidence: float = 0.95) -> "Dataset":
    """The mean over `draw`, with Student's t interval.

    The interval takes the draws to be independent, which neighbouring subcarriers or snapshots
    are not. A NaN draw is never skipped: it makes its mean NaN. One draw has no interval.

    Args:
        values: real, with a `draw` dimension, such as a sweep's `sum_rate`.
        confidence: the probability that the interval covers the true mean.

    Returns:
        `average`, `low`, `high` and `standard_error`, over the other dimensions of `values` and in
        its units.
    """
    require_draws(values)
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}.")
    count = values.sizes["draw"]
    values = values.astype(np.float64, copy=False)
    average = values.mean("draw", skipna=False)
    if count > 1:
        error = values.std("draw", ddof=1, skipna=False) / np.sqrt(count)
    else:
        error = average * np.nan
    half_width = scipy.special.stdtrit(count - 1, (1 + confidence) / 2) * error
    fields = {
        "average": average,
        "low": average - half_width,
        "high": average + half_width,
        "standard_error": error,
    }
    return import_xarray().Dataset(
        {name: field.assign_attrs(values.attrs) for name, field in fields.items()},
        attrs={"confidence": confidence, "draws": count},
    )


def paired_difference(values: "DataArray", baseline: str, *, confidence: float = 0.95) -> "Dataset":
    """How much each other algorithm gains over `baseline`, compared draw by draw.

    Pairing cancels the luck of the draw, so this interval is the one that tells algorithms apart.

    Args:
        values: with `algorithm` and `draw` dimensions, such as a sweep's `sum_rate`.
        baseline: the algorithm to subtract.
        confidence: as in `mean_interval`, whose fields are returned.
    """
    require_draws(values)
    names = values["algorithm"].values.tolist() if "algorithm" in values.dims else []
    if baseline not in names:
        raise ValueError(
            f"baseline must be on the `algorithm` dimension of values, {names}, not {baseline!r}."
        )
    values = values.astype(np.float64, copy=False)
    gain = values.drop_sel(algorithm=baseline) - values.sel(algorithm=baseline, drop=True)
    gain.attrs = values.attrs | {"long_name": f"Gain over {baseline}"}
    return mean_interval(gain, confidence=confidence)


def require_draws(values: Any) -> None:
    is_array = isinstance(values, import_xarray().DataArray)
    if not is_array or not values.sizes.get("draw") or values.dtype.kind not in "biuf":
        raise ValueError(
            "values must be a real DataArray with a `draw` dimension, such as results.sum_rate."
        )
