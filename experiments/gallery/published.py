"""Two published results, beside ours in the same settings but on our own channel draws."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from xarray import DataArray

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


def least_surface_power(inputs: tuple[dict, dict], *, rate: float) -> dict:
    start, data = inputs
    found = jo.minimize(surface.problem, start, data | {"rate": np.full_like(data["rate"], rate)})
    return {"milliwatts": 1000 * found.value}


def surface_powers(draws: int) -> DataArray:
    """Our least power in milliwatts, at each rate."""
    inputs, grid = problems.new_draws("surface", draws), {"rate": SURFACE_RATES}
    return jo.study({"minimize": least_surface_power}, inputs, grid=grid).milliwatts


def in_dbm(powers: DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The mean at each rate in dBm, and its standard error in dB."""
    means = jo.mean_interval(powers.squeeze("algorithm"))
    mean, error = means.average.values, means.standard_error.values
    return 10 * np.log10(mean), 10 * np.log10(1 + error / mean)


def draw_surface(powers: DataArray, path: Path) -> None:
    figure, (ax,) = panels("Least power through a reflecting surface")
    ax.plot(SURFACE_RATES, SURFACE_DBM, "o", color=COLOURS[1], label="Zhou et al.")
    jo.plot.curves(powers, "rate", db=True, ax=ax)
    ax.set(xlabel=RATE, ylabel="Mean transmit power (dBm)")
    figure.savefig(path, dpi=80)


def fixed_directions(x: dict, d: dict) -> tuple:
    """The joint outage problem, in which only the beams' powers are free."""
    beams = d["directions"] * jnp.exp(x["log_power"] / 2)
    return joint_outage.problem({"W": beams, "log_sinr": x["log_sinr"]}, d)


def joint_outage_rates(draws: int) -> DataArray:
    """The rate of each draw in Mbit/s, with Cui and Yu's directions and with free ones."""
    _, data = problems.new_draws("joint_outage", draws)
    beams = np.array([zero_forcing(h, _LOADING) for h in data["h"]])
    data["directions"] = beams / np.linalg.norm(beams, axis=1, keepdims=True)

    def fixed(data: dict) -> jo.Optimum:
        low = np.full(len(data["h"]), -1.0)
        equal = {"log_power": np.full((len(low), 4), np.log(1 / 4)), "log_sinr": low}
        return jo.minimize(fixed_directions, equal, data)

    def free(data: dict) -> jo.Optimum:
        start = {"W": data.pop("directions") / 2, "log_sinr": np.full(len(data["h"]), -1.0)}
        return jo.minimize(joint_outage.problem, start, data)

    return jo.study([fixed, free], data, score=lambda _, found: -_MEGAHERTZ * found.value).value
