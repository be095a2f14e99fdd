"""Our way to LAPACK: JAX's values and derivatives, in batches that no composition can make hang."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import complex_normal, quickly, random_correlation

from jaxoutage._numerics import lapack, linalg
from jaxoutage._numerics.lanes import lanewise

RNG = np.random.default_rng(0)
DEFINITE = random_correlation(RNG, 3, 4)
THIN_SVD = partial(jnp.linalg.svd, full_matrices=False)
CASES = {
    "eigh": (lapack.eigh, jnp.linalg.eigh, [DEFINITE]),
    "cholesky": (lapack.cholesky, jnp.linalg.cholesky, [DEFINITE]),
    "solve": (lapack.solve, jnp.linalg.solve, [DEFINITE + 1j, complex_normal(RNG, 3, 4, 2)]),
    "tall svd": (lapack.svd, THIN_SVD, [complex_normal(RNG, 3, 4, 2)]),
    "wide svd": (lapack.svd, THIN_SVD, [complex_normal(RNG, 3, 2, 4)]),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_are_jaxs_own(name):
    ours, theirs, point = CASES[name]
    move = [complex_normal(RNG, *x.shape) for x in point]
    both = quickly(lambda: [jax.tree.leaves(jax.jvp(f, point, move)) for f in (ours, theirs)])()
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11 * abs(expected).max())


@pytest.mark.parametrize("name", CASES)
def test_no_outer_transform_makes_a_large_batch(name):
    ours, _, point = CASES[name]

    def size(*matrices):
        return sum(abs(x).sum() for x in jax.tree.leaves(ours(*matrices)))

    many = [jax.ShapeDtypeStruct((50, 40, *x.shape), x.dtype) for x in point]
    nested = jax.vmap(jax.vmap(lambda *x: jax.jvp(jax.grad(size), x, x)))
    text = jax.jit(nested).lower(*many).as_text()
    shapes = re.findall(r"custom_call @lapack_\w+\(.*? : \(tensor<([\dx]+)x", text)
    assert shapes
    for *batch, rows, columns in (map(int, shape.split("x")) for shape in shapes):
        assert np.prod(batch) * rows * columns * min(rows, columns) <= 6_500


@pytest.mark.parametrize("size", [0, 3])
def test_lanewise_merges_a_mapped_axis_into_the_lanes(size):
    shapes = []

    def scaled(x, y):
        shapes.append(x.shape)
        return x * y

    x, y = RNG.normal(size=(size, 2, 5)), RNG.normal(size=5)
    np.testing.assert_array_equal(jax.vmap(lanewise(scaled), (0, None))(x, y), x * y)
    assert size == 0 or shapes[-1] == (2, 15)


_TWO_OUTAGES = """
import threading
import jax, numpy as np, jaxoutage as jo
from jax.sharding import Mesh, PartitionSpec

jo.configure()
rng = np.random.default_rng(0)
h, a, b = rng.normal(size=(3, 2000, 6, 6)) + 1j * rng.normal(size=(3, 2000, 6, 6))

def difference(h, a, b):
    channel = jo.Channel.downlink(h, 0.1, 0.01)
    beams = (jo.Beams(tx[..., None], np.ones((6, 1, 1))) for tx in (a, b))
    first, second = (jo.outage_probability(channel, each, 0.1) for each in beams)
    return (first - second).sum()

def in_threads(function):
    found = []
    threads = [threading.Thread(target=lambda: found.append(function(h, a, b).block_until_ready()))
               for _ in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert len(found) == 4 and all(np.isfinite(each).all() for each in found)

mapped = jax.vmap(difference)
scanned = lambda *x: jax.lax.map(lambda part: mapped(*part), [y.reshape(2, -1, 6, 6) for y in x])
mesh, draws = Mesh(np.array(jax.devices()[:2]), ("draw",)), PartitionSpec("draw")
gradient = jax.vmap(jax.grad(difference, (1, 2)))
sharded = jax.shard_map(lambda *x: gradient(*x)[0], mesh=mesh, in_specs=draws, out_specs=draws,
                        check_vma=False)
for function in (mapped, scanned, sharded):
    compiled = jax.jit(function).lower(h, a, b).compile()
    in_threads(compiled)
"""


@pytest.mark.slow
def test_vmap_grad_scan_shards_and_threads_do_not_hang(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    subprocess.run([sys.executable, "-c", _TWO_OUTAGES], check=True, timeout=600)


@pytest.mark.parametrize("shape", [(3, 40), (40, 3)])
def test_a_long_thin_matrix_gets_an_svd_that_a_gpu_can_batch(shape):
    matrices = complex_normal(np.random.default_rng(0), 4, *shape)
    matrices[1] = matrices[1, :, :1] * matrices[1, :1] + 1e-14 * matrices[2]  # nearly of rank one
    left, values, right = jax.jit(linalg.svd)(matrices)
    np.testing.assert_allclose(values, np.linalg.svdvals(matrices), atol=1e-13)
    np.testing.assert_allclose(left * values[:, None] @ right, matrices, atol=1e-13)
    for product in (left.conj().mT @ left, right @ right.conj().mT):
        assert abs(product - np.eye(3)).max() < 1e-13
    calls = [
        line for line in str(jax.make_jaxpr(linalg.svd)(matrices)).split("\n") if "svd[" in line
    ]
    assert calls and not any(",40" in line for line in calls)
