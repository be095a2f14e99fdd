"""Find the draws of a file that cannot be used, so that they do not cost the user the others.

`fields` holds the arguments of Channel, before Channel has checked them.
"""

import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxoutage._files.containers.archive import BYTES_PER_VALUE, Archive
from jaxoutage._files.messages import describe_bad_draws
from jaxoutage._model import draws, padding
from jaxoutage._numerics import checks
from jaxoutage._numerics.hermitian import is_semidefinite, require_semidefinite

# How many of each array's axes are not draws.
_CORE_AXES = {"estimate": 4, "noise_var": 1, "error_var": 2, "tx_corr": 4, "rx_corr": 4}


def replace_bad_draws(
    archive: Archive, fields: dict[str, Any], sources: Collection[Any], needs_noise: bool
) -> np.ndarray:
    """Overwrite each bad draw in `fields` with a good one, so that Channel accepts them.

    If no draw is good, nothing is replaced, and the library's own checks refuse the channel.

    Args:
        sources: the arguments that set the variances, such as "snr_db".
        needs_noise: whether a receiver without noise makes a draw bad.

    Returns:
        The mask [...] of the draws that were kept. The others are named in a warning.
    """
    # Channel gives every array the whole batch shape, which may take far more memory than the file.
    shapes = [(name, np.shape(fields.get(name, 0)), axes) for name, axes in _CORE_AXES.items()]
    batch = checks.common_batch(**{name: shape[:-axes] for name, shape, axes in shapes})
    size = math.prod(batch) * sum(math.prod(shape[-axes:]) for _, shape, axes in shapes)
    archive.require_room("the channel, with every field for every draw,", size * BYTES_PER_VALUE)

    faults = _faults(fields, sources, needs_noise)
    is_good = ~np.any([np.broadcast_to(mask.any(-1), batch) for mask in faults.values()], 0)
    if is_good.all() or not is_good.any():
        return np.ones(batch, bool)
    for name, axes in _CORE_AXES.items():
        if np.ndim(fields.get(name, 0)) > axes:
            fields[name] = np.broadcast_to(fields[name], batch + fields[name].shape[-axes:]).copy()
            fields[name][~is_good] = fields[name][*np.argwhere(is_good)[0]]
    archive.warnings.append(describe_bad_draws(faults, batch))
    return is_good


def _faults(fields: dict[str, Any], sources: Collection[Any], needs_noise: bool) -> dict[str, Any]:
    """For each reason why a draw can be bad, the mask [..., K] of the users that it applies to."""
    links, serving = fields["estimate"], fields["serving"]
    noise, error = np.atleast_1d(fields["noise_var"]), np.atleast_2d(fields["error_var"])
    present = padding.link_mask(fields["rx_antennas"], fields["tx_antennas"])
    power = np.einsum("...rt,...rt->...", links, links.conj()).real
    is_finite = (power <= np.finfo(checks.real_dtype()).max).all(-1)
    faults = {
        "the estimate is missing, NaN, infinite or too large": ~is_finite,
        "the estimate's padding is not zero": links.any((-3, -2, -1), where=~present) & is_finite,
        "noise_var is negative or not finite": ~checks.is_nonnegative(noise),
        "error_var is negative or not finite": ~checks.is_nonnegative(error).all(-1),
    }
    if "snr_db" in sources or "k_factor" in sources:
        reason = "the estimate is all zero, so it needs --noise-var and --error-var"
        faults[reason] = draws.lacks_estimate(power, serving, fields["signal"])
    if needs_noise:
        scale = power[..., range(len(serving)), serving] if "snr_db" in sources else noise
        faults["the noise is zero, so there is no least power"] = scale == 0
    for name in ("tx_corr", "rx_corr"):
        # Channel itself refuses a faulty matrix that all draws share, or one that is not square.
        if np.ndim(matrix := fields.get(name, ())) > 4 and matrix.shape[-1] == matrix.shape[-2]:
            try:
                require_semidefinite(name, matrix)
            except ValueError:  # only then is it worth compiling the test that tells where
                is_valid = np.asarray(jax.jit(is_semidefinite)(matrix)).all(-1)
                faults[f"{name} is not finite, Hermitian and positive semidefinite"] = ~is_valid
            if "k_factor" in sources:
                faults[f"{name} is zero, so it has no K factor"] = ~matrix.any((-2, -1)).all(-1)
    return faults
