"""Figures 6 and 7: mean outage against SNR when the errors are correlated across antennas."""

import numpy as np

import jaxoutage as jo
from experiments.paper import setting
from experiments.paper.drawing import COLOURS, legend, panels
from experiments.paper.result import Result

K_FACTORS = np.array([1.0, 10.0, 100.0])
CORRELATIONS = np.array([0.0, 0.5, 0.9])
_STYLES = ("-", "--", ":")


def mean_outage(quick: bool, rate: float) -> Result:
    """The mean over users and draws, with IIA beams. Every setting sees the same draws."""
    snr_db = np.arange(0, 41, 10 if quick else 2.5, dtype=float)
    channel = setting.channel(
        snr_db[:, None],
        K_FACTORS[:, None, None, None],
        correlation=CORRELATIONS[:, None, None],
        draws=setting.draws(quick),
    )
    # Axes: K factor, correlation, SNR, draw, user.
    each = np.array(jo.outage_probability(channel, setting.aligned_beams(quick), rate))[..., 0]
    outage = each.mean(-1)
    change = outage - outage[:, :1]
    mean, mean_change = outage.mean(-1), change.mean(-1)
    error = change.std(-1, ddof=1) / np.sqrt(change.shape[-1])

    figure, (left, right) = panels(f"IIA beams, 2×2, rate {rate}", 2)
    for i, j in np.ndindex(mean.shape[:2]):
        left.semilogy(snr_db, mean[i, j], _STYLES[j], color=COLOURS[i])
        if j:
            low, high = (mean_change[i, j] + sign * 1.96 * error[i, j] for sign in (-1, 1))
            right.plot(snr_db, mean_change[i, j], _STYLES[j], color=COLOURS[i])
            right.fill_between(snr_db, low, high, color=COLOURS[i], alpha=0.15, linewidth=0)
    right.axhline(0, color="k", linewidth=0.8)
    left.set(xlabel="SNR (dB)", ylabel="Mean outage probability")
    right.set(xlabel="SNR (dB)", ylabel="Change from ρ = 0, with 95% band")
    styles = {f"ρ = {rho:g}": {"linestyle": _STYLES[j]} for j, rho in enumerate(CORRELATIONS)}
    legend(figure, [f"K factor {k_factor:g}" for k_factor in K_FACTORS], styles)

    findings = {}
    for i, k_factor in enumerate(K_FACTORS):
        findings |= {
            f"K factor {k_factor:g}, 40 dB: mean outage at ρ = 0": mean[i, 0, -1],
            f"K factor {k_factor:g}, 40 dB: change at ρ = 0.9": mean_change[i, -1, -1],
            f"K factor {k_factor:g}, 40 dB: its standard error": error[i, -1, -1],
        }
        findings[f"K factor {k_factor:g}: largest rise at ρ = 0.9, at any SNR"] = mean_change[
            i, -1
        ].max()
    white, strong = each[:, 0, -1], each[:, -1, -1]
    for name, users in (("above 0.5", white > 0.5), ("below 0.01", white < 0.01)):
        findings[f"users with outage {name}, 40 dB: mean at ρ = 0"] = white[users].mean()
        findings[f"users with outage {name}, 40 dB: mean at ρ = 0.9"] = strong[users].mean()
    checks = {"less noise never raises an outage": np.diff(each, axis=2).max() < 1e-9}
    table = {
        "k_factor": K_FACTORS[:, None, None],
        "correlation": CORRELATIONS[:, None],
        "snr_db": snr_db,
        "mean_outage": mean,
        "change_from_white": mean_change,
        "standard_error_of_change": error,
    }
    return Result(figure, table, findings, checks)
