"""Equalities and bounds: their answers, their multipliers and the optimum's derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import complex_normal, quickly

import jaxoutage as jo

RNG = np.random.default_rng(0)


def shares(p, d):
    """NaN outside its bounds, and without a slope on them."""
    return -(d["gain"] * jnp.sqrt(p)).sum(), {
        "total": jo.equal(p.sum() - d["total"]),
        "none": jo.equal(p[:0]),
    }


def share_bounds(d):
    return d["least"], d["most"]


SHARES = {
    "gain": np.tile([1.0, 2.0, 3.0], (5, 1)),
    "total": np.array([1.0, 1.0, 1.0, 9.0, 1.0]),
    "least": np.array([[0, 0, 0], [0.2, 0, 0], [0, 0, 0], [0, 0, 0], [0, 2, 0.0]]),
    "most": np.array([[np.inf] * 3, [np.inf, 9, 0.4], [0, 9, 9], [1, 1, 1], [1, 1, 1]]),
}
OUTSIDE = np.tile([-1.0, 0.0, 5.0], (5, 1))


def test_bounds_hold_exactly_and_the_problem_is_never_called_outside_them():
    seen = []

    def watched(p, d):
        jax.debug.callback(lambda *x: seen.append(x), p, *share_bounds(d))
        return shares(p, d)

    data = jax.tree.map(lambda x: x[:4], SHARES)
    found = jo.minimize(watched, OUTSIDE[:4], data, bounds=share_bounds)
    assert len(seen) > 50 and all(np.all((low <= p) & (p <= high)) for p, low, high in seen)
    np.testing.assert_array_equal(found.status, [0, 0, 0, jo.Status.INFEASIBLE])
    expected = [np.array([1, 4, 9]) / 14, [0.2, 0.4, 0.4], np.array([0, 4, 9]) / 13]
    np.testing.assert_allclose(found.x[:3], expected, atol=1e-4)
    assert found.x[1, 0] == 0.2 and found.x[1, 2] == 0.4 and found.x[2, 0] == 0
    assert np.all(abs(found.constraints["total"][:3]) < 2e-12)
    np.testing.assert_allclose(found.multipliers["total"][0], -np.sqrt(14) / 2, rtol=1e-4)
    np.testing.assert_array_equal(np.sign(found.bound_multipliers[1]), [1, 0, -1])


def test_the_optimum_has_derivatives_in_equalities_and_bounds_whatever_other_draws_do():
    def second(total, least, most, price):
        def priced(p, d):
            return price * shares(p, d)[0], shares(p, d)[1]

        data = SHARES | {"total": total, "least": least, "most": most}
        found = jo.minimize(priced, OUTSIDE, data, bounds=share_bounds)
        return found.value[1], found.status

    point = (SHARES["total"], SHARES["least"], SHARES["most"], 1.0)
    (total, least, most, price), status = quickly(jax.grad(second, range(4), has_aux=True))(*point)
    np.testing.assert_array_equal(status[3:], jo.Status.INFEASIBLE)
    slopes = -np.array([1, 2, 3]) / np.sqrt([0.2, 0.4, 0.4]) / 2
    np.testing.assert_allclose(total, [0, slopes[1], 0, 0, 0], rtol=1e-5)
    np.testing.assert_allclose(least[1], [slopes[0] - slopes[1], 0, 0], rtol=1e-5)
    np.testing.assert_allclose(most[1], [0, 0, slopes[2] - slopes[1]], rtol=1e-5)
    np.testing.assert_allclose(price, -np.sqrt(0.2) - 5 * np.sqrt(0.4), rtol=1e-6)


@pytest.mark.slow
def test_complex_equalities_give_zero_forcing():
    h, wanted = complex_normal(RNG, 4, 2, 5), np.array([1 + 2j, 0])
    found = jo.minimize(
        lambda w, h: (jnp.sum(abs(w) ** 2), jo.equal(h @ w - wanted)), np.zeros((4, 5), complex), h
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.x, np.linalg.pinv(h) @ wanted, atol=1e-4)
    np.testing.assert_allclose(
        found.multipliers, 2 * np.linalg.inv(h @ h.conj().mT) @ wanted, rtol=1e-3
    )


@pytest.mark.slow
def test_equalities_may_repeat_each_other():
    def subspace(W, h):  # the entries below the diagonal repeat those above it
        return -jnp.sum(abs(h @ W) ** 2), [jo.equal(W.conj().T @ W - np.eye(2))]

    h = complex_normal(RNG, 20, 4, 4)
    found = jo.minimize(subspace, complex_normal(RNG, 20, 4, 2), h)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, -(np.linalg.svd(h)[1][:, :2] ** 2).sum(1), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("carriers", [100, 1200])
def test_water_filling_with_many_bounds(carriers):
    floors = RNG.exponential(size=carriers)
    level = scipy.optimize.brentq(
        lambda x: np.maximum(x - floors, 0).mean() - 0.2, 0, 9, xtol=1e-14
    )

    def problem(x, _):
        return -jnp.log1p(x["p"] / floors).mean(), [jo.equal(x["p"].mean() - 0.2)]

    found = jo.minimize(problem, {"p": np.ones(carriers), "idle": 0j}, bounds=({"p": 0}, None))
    assert found.converged
    np.testing.assert_allclose(
        found.value, -np.log(np.maximum(level / floors, 1)).mean(), rtol=1e-7
    )


@pytest.mark.slow
def test_linear_programs_with_many_constraints_match_highs():
    rows, costs = RNG.normal(size=(6, 200, 20)), RNG.normal(size=(6, 20))
    found = jo.minimize(
        lambda x, d: (d[1] @ x, 1 - d[0] @ x), np.ones((6, 20)), (rows, costs), bounds=(-0.2, 0.3)
    )
    known = [
        scipy.optimize.linprog(c, A, np.ones(200), bounds=(-0.2, 0.3))
        for A, c in zip(rows, costs, strict=True)
    ]
    assert found.converged.all()
    np.testing.assert_allclose(found.value, [x.fun for x in known], rtol=1e-6)
    np.testing.assert_allclose(found.multipliers, [-x.ineqlin.marginals for x in known], atol=1e-6)


@pytest.mark.slow
def test_an_optimum_on_a_bound_that_has_no_slope():
    found = jo.minimize(
        lambda x, _: (1 + jnp.sqrt(x[0]) + (x[1] - 1) ** 2, []), [1.0, 3.0], bounds=(0, None)
    )
    assert found.converged and abs(found.value - 1) < 1e-7
