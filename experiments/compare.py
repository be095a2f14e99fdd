"""Print a table of every algorithm's mean sum rate, with its standard error, on the same draws.

Run it as `python -m experiments.compare`.
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import table

# For each column of the table: the antennas at each end, the streams of each of the three users, ε,
# and the arguments of `random_channel`.
SETTINGS: dict[str, tuple[int, int, float, dict[str, float]]] = {
    "35 dB, K factor 10": (2, 1, 0.1, {"snr_db": 35, "k_factor": 10}),
    "25 dB, 100": (2, 1, 0.1, {"snr_db": 25, "k_factor": 100}),
    "35 dB, 1000": (2, 1, 0.1, {"snr_db": 35, "k_factor": 1000}),
    "25 dB, 20, ρ = 0.7, ε = 0.01": (
        2,
        1,
        0.01,
        {"snr_db": 25, "k_factor": 20, "correlation": 0.7},
    ),
    "25 dB, 100, 4×4, d = 2": (4, 2, 0.1, {"snr_db": 25, "k_factor": 100}),
}
DESIGNS: dict[str, dict[str, Any]] = {
    "`joint`, power control": {"power_control": True},
    "`joint`": {},
    "`wmmse`, power control": {"algorithm": "wmmse", "power_control": True},
    "`wmmse`": {"algorithm": "wmmse"},
    "`robust_max_sinr`": {"algorithm": "robust_max_sinr"},
    "`alternating`": {"algorithm": "alternating"},
    "`max_sinr`": {"algorithm": "max_sinr"},
    "`interference_alignment`": {"algorithm": "interference_alignment"},
    "`svd`": {"algorithm": "svd"},
}


def draw(key: jax.Array, *, setting: str) -> jo.Channel:
    antennas, _, _, arguments = SETTINGS[setting]
    # With a correlation in each, even of zero, all the 2×2 columns have arrays of the same shapes,
    # and so share their compiled programs.
    return jo.random_channel(
        key, 3, antennas, antennas, **{"correlation": jnp.zeros(()), **arguments}
    )


def design(channel: jo.Channel, *, setting: str, options: dict[str, Any]) -> jax.Array:
    _, streams, eps, _ = SETTINGS[setting]
    return jo.design_beams(channel, eps, streams=streams, **options).sum_rate


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.compare")
    parser.add_argument("--draws", type=int, default=200)
    draws = parser.parse_args().draws
    jax.config.update("jax_enable_x64", True)
    methods = {name: functools.partial(design, options=given) for name, given in DESIGNS.items()}
    results = jo.study(methods, draw, grid={"setting": list(SETTINGS)}, draws=draws)
    means = jo.mean_interval(results.value)
    cells = np.vectorize("{:.2f} ± {:.2f}".format)(
        means.average.values, means.standard_error.values
    )
    rows = [[name, *row] for name, row in zip(DESIGNS, cells, strict=True)]
    print(table(["Algorithm", *SETTINGS], rows))


if __name__ == "__main__":
    main()
