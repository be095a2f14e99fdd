"""Figures 2 to 4: outage against target rate on one channel, checked by simulation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import jaxoutage as jo
from experiments.paper import setting
from experiments.paper.drawing import COLOURS, OUTAGE, RATE, legend, panels
from experiments.paper.result import Result

K_FACTORS = np.array([10.0, 100.0, 1000.0])
_MARKED = slice(5, None, 10)
_LINES, _MARKERS = ("-", ":"), ("+", "x")


class Curves(NamedTuple):
    """Every stream's outage, [desired link known, K factor, rate, K, d]. The first is drawn."""

    channel: jo.Channel
    beams: jo.Beams
    limit: np.ndarray  # [K, d], the rate with every link known
    rates: np.ndarray  # [rate, K, d]
    exact: np.ndarray
    simulated: np.ndarray
    samples: int

    @classmethod
    def of(cls, snr_db: float, beams: jo.Beams, quick: bool) -> "Curves":
        channel = setting.channel(snr_db, K_FACTORS[:, None], antennas=beams.tx.shape[-2])
        uncertain = np.stack([np.ones((3, 3)), 1 - np.eye(3)])[:, None, None]
        channel = dataclasses.replace(channel, error_var=channel.error_var * uncertain)
        signal, interference = _powers(channel[0, 0, 0], beams)
        noise = np.array(channel.noise_var[0, 0, 0])[:, None]
        limit = np.log2(1 + signal / (interference.sum((-2, -1)) + noise))
        # No rate falls on the step itself.
        rates = limit * (np.arange(200)[:, None, None] + 0.5) * 1.25 / 200
        samples = 10_000 if quick else 200_000
        key = jax.random.key(setting.SEED + 1)
        simulated = jo.simulate_outage(key, channel, beams, rates, samples=samples).probability
        exact = jo.outage_probability(channel, beams, rates)
        return cls(channel, beams, limit, rates, np.array(exact), np.array(simulated), samples)

    def findings(self, terms: int) -> dict[str, Any]:
        """`terms` is how many of the series the paper says it summed."""
        found = {
            "rate with every link known": self.limit[0, 0],
            "leakage": jo.leakage(self.channel[0, 0, 0], self.beams),
            "points compared with simulation": self.exact.size,
            "largest gap to simulation": abs(self.simulated - self.exact).max(),
            "largest gap to simulation, in standard deviations": self.surprise(),
        }
        rates = jo.outage_rate(self.channel, self.beams, 0.1, method="contour")
        rates = np.array(rates)[:, :, 0, 0, 0]
        series_error = abs(self._bare_series(terms) - self.exact)
        for i, k_factor in enumerate(K_FACTORS):
            found |= {
                f"K factor {k_factor:g}: rate at outage 0.1": rates[0, i],
                f"K factor {k_factor:g}: the same with the desired link known": rates[1, i],
                f"K factor {k_factor:g}: largest error of {terms} terms": series_error[:, i].max(),
            }
        return found

    def surprise(self) -> float:
        """The least likely simulated count, as a normal deviate of the same tail probability."""
        counts, law = np.rint(self.simulated * self.samples), stats.binom(self.samples, self.exact)
        return stats.norm.isf(np.minimum(law.cdf(counts), law.sf(counts - 1)).min())

    def checks(self) -> dict[str, Any]:
        return {"simulation is within 5 standard deviations": self.surprise() < 5}

    def table(self) -> dict[str, Any]:
        return {
            "desired_link_known": np.array([False, True])[:, None, None],
            "k_factor": K_FACTORS[:, None],
            "rate": self.rates[:, 0, 0],
            "outage": self.exact[..., 0, 0],
            "simulated": self.simulated[..., 0, 0],
            "samples": self.samples,
            "perfect_knowledge": (self.rates > self.limit)[:, 0, 0].astype(int),
        }

    def draw(self, panel: Axes, marked: slice = _MARKED) -> None:
        rates, limit = self.rates[:, 0, 0], self.limit[0, 0]
        for known, i in np.ndindex(self.exact.shape[:2]):
            exact, simulated = (p[known, i, :, 0, 0] for p in (self.exact, self.simulated))
            panel.plot(rates, exact, _LINES[known], color=COLOURS[i])
            panel.plot(rates[marked], simulated[marked], _MARKERS[known], color=COLOURS[i])
        panel.plot([0, limit, limit, rates[-1]], [0, 0, 1, 1], "k--", linewidth=1)
        panel.set(xlabel=RATE, ylabel=OUTAGE)

    def _bare_series(self, terms: int) -> np.ndarray:
        """Orthonormal beams and white errors make each link's error variance a weight."""
        signal, interference = _powers(self.channel[0, 0, 0], self.beams)
        count = self.beams.tx.shape[-1]
        weights = np.repeat(self.channel.error_var, count, -1)[..., None, :]
        threshold = signal / (2**self.rates - 1) - self.channel.noise_var[..., None]
        powers = interference.reshape(*signal.shape, -1)
        return np.array(jo.quadform.residue_series(threshold, weights, powers, terms)[0])


def aligned(quick: bool) -> Result:
    """Figure 2."""
    result = _one_stream("IIA beams, 2×2, 15 dB", setting.aligned_beams(quick)[0], quick)
    return result._replace(checks=result.checks | _is_aligned(result.findings))


def singular_vectors(quick: bool) -> Result:
    """Figure 4."""
    return _one_stream("SVD beams, 2×2, 15 dB", jo.svd_beams(setting.channel(15.0, 10.0)), quick)


def two_streams(quick: bool) -> Result:
    """Figure 3. The paper's effect needs each user's two streams left mixed."""
    channel = setting.channel(25.0, 10.0, antennas=4)
    curves = Curves.of(25.0, jo.interference_alignment(channel, 2, diagonalize=False), quick)
    figure, (left, right) = panels("IIA beams, 4×4, two streams, 25 dB", 2)
    curves.draw(left)
    curves.draw(right, slice(1, None, 4))
    limit = curves.limit[0, 0]
    right.set(title="Around the rate of perfect knowledge", xlim=(0.9 * limit, 1.25 * limit))
    right.set_ylim(0.4, 1.02)
    _legend(figure)

    above = curves.exact[:, :, curves.rates[:, 0, 0] > limit, 0, 0]
    findings = curves.findings(45) | {
        f"K factor {k_factor:g}: least outage above the step": above[0, i].min()
        for i, k_factor in enumerate(K_FACTORS)
    }
    findings["least outage above the step with the desired link known"] = above[1].min()
    return Result(figure, curves.table(), findings, curves.checks() | _is_aligned(findings))


def _one_stream(title: str, beams: jo.Beams, quick: bool) -> Result:
    curves = Curves.of(15.0, beams, quick)
    figure, (left, right) = panels(title, 2)
    curves.draw(left)
    curves.draw(right)
    right.set_yscale("log")
    right.set_ylim(1e-4, 1.5)
    _legend(figure)
    above = curves.exact[0, :, curves.rates[:, 0, 0] > curves.limit[0, 0], 0, 0]
    findings = curves.findings(38) | {"least outage above the step": above.min()}
    return Result(figure, curves.table(), findings, curves.checks())


def _is_aligned(findings: dict[str, Any]) -> dict[str, Any]:
    return {"the beams are aligned": findings["leakage"] < 1e-6}


def _powers(channel: jo.Channel, beams: jo.Beams) -> tuple[np.ndarray, np.ndarray]:
    """|uᴴ Ĥ v|² of each stream itself, [K, d], and of all the others at it, [K, d, K, d]."""
    gains = abs(np.einsum("krm,kirt,itj->kmij", np.conj(beams.rx), channel.estimate, beams.tx)) ** 2
    own = np.eye(len(gains) * gains.shape[1]).reshape(gains.shape)
    return (gains * own).sum((-2, -1)), gains * (1 - own)


def _legend(figure: Figure) -> None:
    styles: dict[str, dict[str, Any]] = {
        "perfect knowledge": {"linestyle": "--", "linewidth": 1},
        "all links uncertain (+ simulated)": {"linestyle": _LINES[0], "marker": _MARKERS[0]},
        "desired link known (× simulated)": {"linestyle": _LINES[1], "marker": _MARKERS[1]},
    }
    legend(figure, [f"K factor {k_factor:g}" for k_factor in K_FACTORS], styles)
