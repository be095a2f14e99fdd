"""Figure 5: outage against the K factor, with the Chernoff bound and Theorem 2's."""

from typing import Any

import numpy as np

import jaxoutage as jo
from experiments.paper import setting
from experiments.paper.drawing import COLOURS, OUTAGE, legend, panels
from experiments.paper.result import Result

SHARES = np.array([0.5, 0.7, 0.9, 1.05])  # of the rate with perfect knowledge
_STYLES = {"exact": "-", "Chernoff bound": "-.", "Theorem 2": ":"}


def decay(quick: bool) -> Result:
    """The first user of Figure 2's channel and beams."""
    k_factors = np.arange(1.0, 401.0)
    channel, beams = setting.channel(15.0, k_factors), setting.aligned_beams(quick)[0]
    limit = np.array(jo.outage_decay(channel[0], beams, 1.0).rate_limit)
    rates = SHARES[:, None, None, None] * limit
    theorem = jo.outage_decay(channel, beams, rates)
    logs = np.array(
        [
            jo.log_outage_probability(channel, beams, rates),
            np.log(jo.chernoff_bound(channel, beams, rates)),
            np.minimum(theorem.csi_log_factor - theorem.csi_exponent, 0),
        ]
    )[..., 0, 0]

    figure, (panel,) = panels("IIA beams, 2×2, 15 dB")
    for curves, style in zip(np.exp(logs), _STYLES.values(), strict=True):
        for curve, colour in zip(curves, COLOURS, strict=False):
            panel.semilogy(k_factors, curve, style, color=colour)
    panel.set(xlabel="K factor", ylabel=OUTAGE, xlim=(0, 400), ylim=(1e-12, 3))
    labels = [f"rate {rate:.2f}" for rate in rates[:, 0, 0, 0]]
    legend(figure, labels, {name: {"linestyle": style} for name, style in _STYLES.items()})

    slopes = logs[..., -2] - logs[..., -1]
    findings: dict[str, Any] = {"rate limit": limit[0, 0]}
    for i, label in enumerate(labels[:-1]):
        for name, slope in zip(_STYLES, slopes[:, i], strict=True):
            findings[f"{label}, {name}: fall of log outage per unit K factor, at 400"] = slope
        findings[f"{label}: Chernoff bound over exact, at 400"] = np.exp(logs[1] - logs[0])[i, -1]
    findings[f"{labels[-1]}: least outage"] = np.exp(logs[0, -1]).min()
    findings["largest exact outage over either bound"] = np.exp(logs[0] - logs[1:]).max()
    checks = {"both bounds lie above the exact outage": np.all(logs[0] <= logs[1:])}
    table = {"rate": rates[..., 0, 0], "k_factor": k_factors}
    table |= dict(zip(("outage", "chernoff_bound", "theorem_2_bound"), np.exp(logs), strict=True))
    return Result(figure, table, findings, checks)
