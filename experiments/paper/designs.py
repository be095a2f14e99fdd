"""Figures 8 and 9: the sum ε-outage rate of five beam designs against SNR."""

import numpy as np

import jaxoutage as jo
from experiments.paper import setting
from experiments.paper.drawing import COLOURS, legend, panels
from experiments.paper.result import Result

K_FACTORS = np.array([10.0, 100.0])
DESIGNS = ("joint", "Table I", "robust max-SINR", "max-SINR", "IIA")
_JOINT, _TABLE, _ROBUST, _MAX_SINR, _IIA = range(len(DESIGNS))


def sum_rates(quick: bool, eps: float) -> Result:
    """Means with 95% bands. Every design and setting sees the same draws, so gains are paired."""
    snr_db = np.arange(0, 41, 20 if quick else 5, dtype=float)
    runs = [[_designed(snr, k_factor, eps, quick) for snr in snr_db] for k_factor in K_FACTORS]
    # Axes: design, K factor, SNR, draw.
    rates = np.moveaxis(np.array([[run[0] for run in row] for row in runs]), 2, 0)
    converged = np.array([[run[1] for run in row] for row in runs])
    gains = rates - rates[_MAX_SINR]

    title = f"Sum rate at outage {eps}: three users, 2×2, {rates.shape[-1]:,} draws, 95% bands"
    figure, axes = panels(title, 2, 2)
    for i, k_factor in enumerate(K_FACTORS):
        for panel, values in ((axes[i], rates[:, i]), (axes[i + 2], gains[:, i])):
            for mean, error, colour in zip(*_mean(values), COLOURS, strict=True):
                panel.plot(snr_db, mean, "o-", color=colour, markersize=3)
                low, high = mean - 1.96 * error, mean + 1.96 * error
                panel.fill_between(snr_db, low, high, color=colour, alpha=0.2, linewidth=0)
        axes[i].set(title=f"K factor {k_factor:g}", ylabel="Sum rate (bit/s/Hz)")
        axes[i + 2].set(xlabel="SNR (dB)", ylabel="Gain over max-SINR (bit/s/Hz)")
    legend(figure, DESIGNS, {})

    (mean, error), (gain, gain_error) = _mean(rates), _mean(gains)
    findings = {}
    for i, k_factor in enumerate(K_FACTORS):
        at = f"K factor {k_factor:g}"
        findings |= {f"{at}, 40 dB: {name}": mean[j, i, -1] for j, name in enumerate(DESIGNS)}
        findings |= {
            f"{at}, 0 dB: Table I minus max-SINR": gain[_TABLE, i, 0],
            f"{at}, 40 dB: Table I minus max-SINR": gain[_TABLE, i, -1],
            f"{at}, 40 dB: its standard error": gain_error[_TABLE, i, -1],
            f"{at}, 40 dB: max-SINR minus IIA": -gain[_IIA, i, -1],
            f"{at}, 40 dB: the standard error of that": gain_error[_IIA, i, -1],
        }
        findings |= _alignments(snr_db[-1], k_factor, eps, quick)
    findings |= {
        "least gain of Table I over max-SINR on any draw": gains[_TABLE].min(),
        "least mean gain of Table I over IIA": (mean[_TABLE] - mean[_IIA]).min(),
        "share of draws where IIA beats Table I": np.mean(rates[_IIA] > rates[_TABLE]),
        "least mean gain of robust max-SINR over Table I": (mean[_ROBUST] - mean[_TABLE]).min(),
        "share of joint designs that converged": converged[:, :, 0].mean(),
        "share of Table I designs that converged": converged[:, :, 1].mean(),
    }
    checks = {
        "Table I never ends below its start": gains[_TABLE].min() > -1e-9,
        "joint never ends below either max-SINR": np.all(
            rates[_JOINT] > rates[[_ROBUST, _MAX_SINR]] - 1e-9
        ),
    }
    table = {
        "design": np.array(DESIGNS)[:, None, None],
        "k_factor": K_FACTORS[:, None],
        "snr_db": snr_db,
        "mean_sum_rate": mean,
        "standard_error": error,
        "gain_over_max_sinr": gain,
        "standard_error_of_gain": gain_error,
    }
    return Result(figure, table, findings, checks)


def _designed(snr_db: float, k_factor: float, eps: float, quick: bool) -> tuple[np.ndarray, ...]:
    """Sum rates [design, draw], and whether the first two designs converged."""
    channel = setting.channel(snr_db, k_factor, draws=setting.draws(quick))
    max_sinr = jo.max_sinr(channel)
    joint = jo.design_beams(channel, eps)
    table = jo.design_beams(channel, eps, algorithm="alternating", init=max_sinr)
    robust, aligned = jo.robust_max_sinr(channel), setting.aligned_beams(quick)
    beams = (joint.beams, table.beams, robust, max_sinr, aligned)
    rates = np.array([jo.outage_rate(channel, each, eps) for each in beams])
    return rates.sum((-2, -1)), np.array([joint.converged, table.converged])


def _alignments(snr_db: float, k_factor: float, eps: float, quick: bool) -> dict[str, float]:
    """Alignment has several solutions. Does max-SINR approach one, and is it the one IIA finds?"""
    channel = setting.channel(snr_db, k_factor, draws=setting.draws(quick))
    max_sinr, aligned = jo.max_sinr(channel), setting.aligned_beams(quick)
    beams = (max_sinr, jo.interference_alignment(channel, init=max_sinr), aligned)
    own, near, usual = np.array([jo.outage_rate(channel, b, eps) for b in beams]).sum((-2, -1))
    at = f"K factor {k_factor:g}, {snr_db:g} dB"
    return {
        f"{at}: max-SINR minus IIA started from it": np.mean(own - near),
        f"{at}: share of draws where both IIA runs agree": np.mean(abs(near - usual) < 1e-3),
        "share of IIA beams with leakage above 1e-6": np.mean(jo.leakage(channel, aligned) > 1e-6),
    }


def _mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the draws, and its standard error."""
    return values.mean(-1), values.std(-1, ddof=1) / np.sqrt(values.shape[-1])
