"""The reference problems in `reference/`, and small helpers that several test files share."""

import contextlib
import functools
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxoutage as jo
from jaxoutage._numerics import compiling, dispatch

REFERENCE = Path(__file__).parent / "reference"
NAMES = ["paper_15db", "paper_25db", "poor_csi", "correlated", "path_loss", "two_streams", "wifi"]
PAPER_SIZED = NAMES[:4]  # of one shape, so that they can afford optimised programs
DOWNLINKS = [
    "small",
    "poor_csi",
    "reliable",
    "overloaded",
    "correlated",
    "statistical",
    "two_cells",
]


def slow_but(names, *quick):
    """Parameters of a test, of which all but `quick` need a program of their own, and are slow."""
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@functools.cache
def stored(name, folder="designs"):
    with np.load(REFERENCE / folder / f"{name}.npz") as archive:
        return dict(archive)


def stored_downlink(name):
    """The channel, and all that is stored with it."""
    data = stored(name, "downlinks")
    fields = [data[field] for field in ("estimate", "noise_var", "error_var", "tx_corr")]
    if name == "small":  # white, and so the README's program
        np.testing.assert_array_equal(abs(fields.pop() - np.eye(3)), 0)
    return jo.Channel(*fields, serving=data["serving"], signal="true"), data


def stored_channel(name, amplitude=1.0):
    data = stored(name)
    variances = (data[field] * amplitude**2 for field in ("noise_var", "error_var"))
    return jo.Channel(data["estimate"] * amplitude, *variances, data["tx_corr"], data["rx_corr"])


def stored_beams(name, which):
    return jo.Beams(stored(name)[f"{which}_tx"], stored(name)[f"{which}_rx"])


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_correlation(rng, *shape):
    """Complex positive definite matrices [..., n, n], for shape (..., n)."""
    factor = complex_normal(rng, *shape, shape[-1])
    return factor @ factor.conj().mT / shape[-1]


def assert_simulation_confirms(channel, beams, rates, outage, samples=100_000):
    simulated = jo.simulate_outage(jax.random.key(1), channel, beams, rates, samples=samples)
    error = np.sqrt(outage * (1 - outage) / samples)
    assert np.all(abs(simulated.probability - outage) <= 4.5 * error + 1e-12)


@contextlib.contextmanager
def optimized():
    """Compile as large jobs and sweeps do, for tests of rounding and for those that run long."""
    before = compiling.is_only_quick()
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        with dispatch.optimized():
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def quickly(function):
    """Like `jax.jit` for one shape of arguments, but compiled as a small job is."""
    compiled = []

    def call(*arguments):
        if not compiled:
            compiled.append(compiling.quickly(jax.jit(function).lower(*arguments), "cpu"))
        return compiled[0](*arguments)

    return call


def assert_derivatives_match(function, point, directions=2, step=1e-4, tolerance=1e-6, apart=False):
    """Forward and reverse derivatives of `function` against fourth-order finite differences.

    `point` is a pytree of real or complex arrays of size about 1. Both modes come from one
    linearisation, which halves the compiling, or if `apart` from `jax.jvp` and `jax.vjp`.
    """
    rng = np.random.default_rng(0)
    point = jax.tree.map(jax.numpy.asarray, point)
    plain = quickly(function)

    @quickly
    def derivatives(x, dx, dy):
        if apart:
            return jax.jvp(function, (x,), (dx,))[1], jax.vjp(function, x)[1](dy)[0]
        forward = jax.linearize(function, x)[1]
        return forward(dx), jax.linear_transpose(forward, x)(dy)[0]

    def random_like(x):
        return complex_normal(rng, *x.shape) if np.iscomplexobj(x) else rng.normal(size=x.shape)

    for _ in range(directions):
        move = jax.tree.map(random_like, point)

        def at(t, move=move):
            return np.asarray(plain(jax.tree.map(lambda x, way: x + t * step * way, point, move)))

        expected = (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)
        assert np.isfinite(expected).all() and np.any(expected)
        size = abs(expected).max()
        mix = rng.normal(size=expected.shape)
        forward, reverse = derivatives(point, move, mix)
        np.testing.assert_allclose(forward, expected, rtol=0, atol=tolerance * size)
        pairs = zip(jax.tree.leaves(reverse), jax.tree.leaves(move), strict=True)
        along = sum(np.sum(gradient * dx).real for gradient, dx in pairs)
        assert abs(along - np.sum(mix * expected)) <= tolerance * size * np.linalg.norm(mix)


@contextlib.contextmanager
def no_compilation():
    compiled = []

    def listen(event, duration, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
