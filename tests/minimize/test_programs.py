"""What is compiled for a user's problem, and when."""

import functools
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import no_compilation

import jaxoutage as jo


def problem(x, _, *, target, floor, weight, shift):
    looped = lax.fori_loop(0, 2, lambda _, y: y - shift, x)
    chosen = lax.cond(x[0] > 99, lambda: 0.0, lambda: jnp.sum((looped - target) ** 2) * weight)
    return chosen, [x[0] - floor]


def test_new_numbers_in_a_closure_compile_nothing():
    def solve(target, floor, weight, shift, most):
        settings = {"target": target, "floor": floor, "weight": weight, "shift": shift}
        return jo.minimize(functools.partial(problem, **settings), np.ones(2), bounds=(None, most))

    solve(1.0, 0, np.array(1.0), jnp.array(0.0), 9.0)
    arguments = (2.5, 4, np.array(3.0), jnp.array(0.25), 5.0)
    with no_compilation():
        found = solve(*arguments)
    np.testing.assert_allclose(found.x, [4, 3], rtol=1e-4)
    np.testing.assert_allclose(found.value, 3, rtol=1e-6)


@pytest.mark.slow
def test_new_numbers_in_a_while_loop_compile_nothing():
    def solve(limit):
        def doubled(x, _):
            return (lax.while_loop(lambda y: y < limit, lambda y: 2 * y, x) - 1.5 * limit) ** 2, []

        return jo.minimize(doubled, 30.0).x

    solve(100.0)
    with no_compilation():
        np.testing.assert_allclose(solve(90.0), 135 / 4, rtol=1e-6)


BATCH_OF_MATRICES = """
import jax, jax.numpy as jnp, numpy as np, jaxoutage as jo
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
factors = rng.normal(size=(16, 8, 32, 32))

def problem(x, grams):
    shifted = grams + x[:, None, None] * np.eye(32)
    solved = jnp.linalg.solve(shifted, jnp.broadcast_to(np.eye(32), shifted.shape))
    return 2 * jnp.trace(solved, axis1=1, axis2=2).sum() + jnp.linalg.slogdet(shifted)[1].sum(), []

grams = factors @ factors.mT / 32
found = jo.minimize(problem, np.ones((16, 8)), grams, bounds=(0.1, 9))
inverses = 1 / (np.linalg.eigvalsh(grams) + np.asarray(found.x)[..., None])
assert found.converged.all()
np.testing.assert_allclose(2 * (inverses**2).sum(-1), inverses.sum(-1), rtol=1e-5)
"""


@pytest.mark.slow
def test_a_problem_that_solves_a_batch_of_matrices_does_not_hang():
    subprocess.run([sys.executable, "-c", BATCH_OF_MATRICES], check=True, timeout=300)
