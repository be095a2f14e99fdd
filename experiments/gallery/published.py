"""Two published results, beside ours in the same settings but on our own channel draws."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxoutage as jo
from experiments.gallery import problems
from experiments.gallery.models import joint_outage, surface
from experiments.gallery.signals import zero_forcing
from experiments.paper.drawing import COLOURS, RATE, panels

# From the results stored with the code of Zhou, Pan, Ren, Wang and Nallanathan.
SURFACE_RATES = np.arange(1, 4.5, 0.5)
SURFACE_DBM = np.array([18.26, 20.98, 23.20, 25.16, 26.96, 28.66, 30.30])
# From the validation curve stored with the code of Cui and Yu, whose bandwidth is 10 MHz.
JOINT_OUTAGE_MBITS = 8.04
_MEGAHERTZ, _LOADING = 10, 0.2


def surface_powers(draws: int) -> np.ndarray:
    """Our least power in watts, [rates, draws]."""
    start, data = problems.new_draws("surface", draws)
    powers = []
    for rate in SURFACE_RATES:
        found = jo.minimize(surface.problem, start, data | {"rate": np.full(draws, rate)})
        powers.append(found.value)
    return np.array(powers)


def in_dbm(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the last axis in dBm, and its standard error in dB."""
    mean, error = powers.mean(-1), powers.std(-1, ddof=1) / np.sqrt(powers.shape[-1])
    return 10 * np.log10(mean) + 30, 10 * np.log10(1 + error / mean)


def draw_surface(powers: np.ndarray, path: Path) -> None:
    figure, (ax,) = panels("Least power through a reflecting surface")
    ax.plot(SURFACE_RATES, in_dbm(powers)[0], "-", color=COLOURS[0], label="minimize")
    ax.plot(SURFACE_RATES, SURFACE_DBM, "o", color=COLOURS[1], label="Zhou et al.")
    ax.set(xlabel=RATE, ylabel="Mean transmit power (dBm)")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=80)


def fixed_directions(x: dict, d: dict) -> tuple:
    """The joint outage problem, in which only the beams' powers are free."""
    beams = d["directions"] * jnp.exp(x["log_power"] / 2)
    return joint_outage.problem({"W": beams, "log_sinr": x["log_sinr"]}, d)


def joint_outage_rates(draws: int) -> dict[str, np.ndarray]:
    """The rate of each draw in Mbit/s, with Cui and Yu's directions and with free ones."""
    _, data = problems.new_draws("joint_outage", draws)
    beams = np.array([zero_forcing(h, _LOADING) for h in data["h"]])
    directions = beams / np.linalg.norm(beams, axis=1, keepdims=True)
    low = np.full(draws, -1.0)
    equal = {"log_power": np.full((draws, 4), np.log(1 / 4)), "log_sinr": low}
    fixed = jo.minimize(fixed_directions, equal, data | {"directions": directions})
    free = jo.minimize(joint_outage.problem, {"W": directions / 2, "log_sinr": low}, data)
    return {
        "fixed": -_MEGAHERTZ * np.asarray(fixed.value),
        "free": -_MEGAHERTZ * np.asarray(free.value),
    }
