"""How a quantile and its gradient grow with a mixture's components, and with the samples."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

import jaxoutage as jo
from experiments.benchmark.measure import duration, in_turns
from experiments.gallery.signals import complex_normal

HEADINGS = ["5% quantile and its gradient", "Time", "Working memory", "With ten times as many"]


def rows() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)

    def of_mixture(means: Array) -> Array:
        return jo.Gaussian(means, var=0.1).sinr(0, noise_var=0.1).mixture(0).ppf(0.05)

    def of_samples(samples: Array) -> Array:
        return jo.empirical(samples).ppf(0.05)

    for name, function, many in [
        ("A mixture of 200 SINRs", of_mixture, complex_normal(rng, 2000, 3)),
        ("`empirical` on 10,000 samples", of_samples, rng.normal(size=100_000)),
    ]:
        inputs = jax.device_put([many[: len(many) // 10], many])
        programs = [jax.jit(jax.value_and_grad(function)).lower(x).compile() for x in inputs]
        jobs = [(jax.tree_util.Partial(f, x), 1) for f, x in zip(programs, inputs, strict=True)]
        seconds = [timing.seconds for timing in in_turns(*jobs, turns=2)]
        memory = [program.memory_analysis().temp_size_in_bytes for program in programs]
        growth = f"{seconds[1] / seconds[0]:.1f}× the time, {memory[1] / memory[0]:.1f}× the memory"
        yield [name, duration(seconds[0]), f"{memory[0] / 1e6:.1f} MB", growth]
