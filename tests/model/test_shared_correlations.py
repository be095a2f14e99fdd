"""Draws that share a correlation keep one copy of it, and behave as if each had its own."""

import contextlib
import copy
import dataclasses
import os
import pickle
import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import complex_normal, quickly, random_correlation

import jaxoutage as jo
from jaxoutage._model import repeated
from jaxoutage._model.draws import with_noise
from jaxoutage._sweep.channels import sources

RNG = np.random.default_rng(0)
ROWS, MATRICES = complex_normal(RNG, 2, 5, 2, 3), random_correlation(RNG, 2, 1, 2, 3)


@pytest.fixture
def both(monkeypatch):
    """One small channel of batch (2, 5), with shared correlations and with copied ones."""
    copied = jo.Channel.downlink(ROWS, 0.1, 0.2, MATRICES)
    monkeypatch.setattr(repeated, "_MOST_COPIED_BYTES", 1)
    shared = jo.Channel.downlink(ROWS, 0.1, 0.2, MATRICES)
    assert isinstance(copied.tx_corr, jax.Array) and shared.tx_corr.strides[1] == 0
    return shared, copied


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


@pytest.mark.parametrize(
    "index",
    [
        1,
        (0, -1),
        (..., 3),
        (slice(None, None, -1), slice(1, 4)),
        (None, 1),
        [1, 1, 0],
        ([0, 1], [4, 2]),
        np.arange(10).reshape(2, 5) % 3 == 0,
        slice(0),
    ],
)
def test_indexing_gives_the_same_draws(both, index):
    assert_same(both[0][index], both[1][index])


def in_place(channel):
    matrices = channel.tx_corr
    matrices *= 2
    return matrices


@pytest.mark.parametrize(
    "use",
    [
        lambda c: c.tx_corr.at[0, 1].set(0),
        lambda c: jnp.conj(c.tx_corr).mT,
        lambda c: jax.block_until_ready(c).tx_corr.block_until_ready(),
        lambda c: [device.id for device in c.tx_corr.devices()],
        lambda c: jax.device_put(c),
        lambda c: quickly(lambda c: c.tx_corr)(c),
        lambda c: jax.jit(jax.vmap(lambda draws: draws[2].tx_corr))(c),
        lambda c: quickly(lambda i: (c[i, 2], c[:, i], c.tx_corr[i]))(1),
        lambda c: quickly(lambda x: dataclasses.replace(c, noise_var=x))(2.0),
        lambda c: dataclasses.replace(c, tx_corr=c.tx_corr.real),
        lambda c: pickle.loads(pickle.dumps(c)),
        copy.deepcopy,
        in_place,
    ],
)
def test_what_works_on_a_jax_array_works_on_the_view(both, use):
    assert_same(use(both[0]), use(both[1]))


def test_the_view_is_the_channels_own(both):
    matrices = MATRICES.copy()
    channel = jo.Channel.downlink(ROWS, 0.1, 0.2, matrices)
    matrices[:] = 0
    assert_same(channel, both[1])
    with pytest.raises(ValueError, match="read-only"):
        channel.tx_corr[0] = 0


@pytest.mark.slow
def test_the_outage_and_a_sweeps_draws_are_the_same(both):
    beams = jo.Beams(ROWS[0, 0, :, :, None].conj(), np.ones((2, 1, 1)))
    assert_same(*(jo.outage_probability(channel, beams, 1) for channel in both))
    shared, copied = (sources.checked_source(c, 0, 7, None, normalize=True) for c in both)
    assert shared.digest(every_copy=True) == copied.digest() != shared.digest()
    assert_same(shared.take(np.array([6, 2])), both[1][[1, 0], [1, 2]])


@contextlib.contextmanager
def numpy_memory_below(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


def test_many_draws_never_multiply_their_correlation_out(monkeypatch):
    """The copies would take 262 MB."""
    rows, once = complex_normal(RNG, 2000, 2, 64), random_correlation(RNG, 2, 64)
    checked, eigvalsh = [], np.linalg.eigvalsh
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda x: checked.append(x.size) or eigvalsh(x))
    with numpy_memory_below(50e6):
        channel = jo.Channel.downlink(rows, 0.1, 0.2, once)
        for found in (
            channel,
            channel[100:],
            channel[np.arange(2000)[::-1]],
            dataclasses.replace(channel, noise_var=np.ones((2, 1, 1))),
            jo.Channel.downlink(rows, 0.1, 0.2, np.broadcast_to(once.real, (2000, 2, 64, 64))),
            pickle.loads(pickle.dumps(channel)),
            copy.deepcopy(channel),
        ):
            assert found.tx_corr.shape == (*found.batch_shape, 2, 1, 64, 64)
            assert not any(found.tx_corr.strides[:-4])
        source = sources.checked_source(channel, 0, None, "estimated", normalize=True)
        source.require({"snr_db": np.zeros(1), "k_factor": np.ones(1)})
        source.settings()
    assert set(checked) == {once.size}
    assert isinstance(channel[3].tx_corr, jax.Array)


LARGE_CELL = """
import dataclasses, numpy as np, jax, jaxoutage as jo
R = jo.local_scattering(128, np.linspace(-1, 1, 32)[:, None], 0.17)
channel = jo.estimated_channel(jax.random.key(0), R, 30, 1, draws=2000)
channel = dataclasses.replace(channel[::-1], noise_var=2)
assert channel.tx_corr.shape == (2000, 32, 1, 128, 128)

def stop(channel, eps):
    np.asarray(channel.estimate)  # this fails while tracing, so the sweep gets to its first chunk
    # getrusage would report the peak of the parent process.
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
    raise SystemExit

jo.sweep(channel, eps=0.05, algorithms="maximum_ratio", draws=20, progress=False)
jo.sweep(channel, eps=0.05, algorithms=stop, progress=False)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_2000_draws_of_32_users_on_128_antennas_take_little_memory():
    """Their copies of the correlations would take 17 GB."""
    environment = os.environ | {"JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "1"}
    peak = subprocess.check_output([sys.executable, "-c", LARGE_CELL], env=environment)
    print(f"Peak memory: {int(peak) / 2**20:.0f} MiB")
    assert int(peak) < 2e9


def test_other_noise_leaves_the_correlations_where_they_are():
    channel = jo.Channel.downlink(np.ones((3000, 1, 32)), 1, 1, np.eye(32))
    louder = with_noise(channel, np.array([2.0]))
    assert np.shares_memory(louder.tx_corr, channel.tx_corr) and np.all(louder.noise_var == 2)
