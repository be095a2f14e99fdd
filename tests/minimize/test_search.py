"""`minimize` on small problems with known answers: units, odd starts, endings and derivatives.

Most problems take their case from the data, so that one compiled program serves them all.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import complex_normal, no_compilation, quickly

import jaxoutage as jo
from jaxoutage import Status
from jaxoutage._minimize.sqp import bfgs

RNG = np.random.default_rng(0)


def beam(x, d):
    """The least power that gives a link its SNR. The optimum is noise / ‖h‖², and t is `aim`."""
    snr = abs(d["h"] @ x["w"]) ** 2 / d["noise"]
    power = jnp.sum(abs(x["w"]) ** 2)
    objective = d["price"] * power * (1 + (x["t"] / d["aim"] - 1) ** 2)
    return objective, {"snr": d["unit"] * (snr - 1), "cap": 1 - power / d["cap"]}


def beams(draws, size=1.0, t=0.0, **data):
    """The start and the data. Each argument is one value, or one for each draw."""
    rng = np.random.default_rng(0)
    data = {"noise": 1.0, "price": 1.0, "aim": 1.0, "unit": 1.0, "cap": np.inf} | data
    data = {name: np.full(draws, value, float) for name, value in data.items()}
    h, w = complex_normal(rng, 700, 2, 3)[:draws].swapaxes(0, 1)
    return {"w": w * np.reshape(size, (-1, 1)), "t": np.full(draws, t, float)}, data | {"h": h}


def least_power(data):
    return data["price"] * data["noise"] / (abs(data["h"]) ** 2).sum(1)


def test_no_unit_needs_rescaling_and_the_start_may_be_far_off():
    noise, price, unit, aim, error = 10 ** RNG.uniform(-11, 8, (5, 200))
    size = np.sqrt(noise) * error**0.3
    start, data = beams(
        200, size, aim * (RNG.random(200) > 0.5) / 3, noise=noise, price=price, unit=unit, aim=aim
    )
    found = jo.minimize(beam, start, data)
    assert found.converged.all() and found.feasible.all() and found.x["t"].dtype == float
    np.testing.assert_allclose(found.value, least_power(data), rtol=1e-6)
    np.testing.assert_allclose(found.x["t"], aim, rtol=1e-3)
    np.testing.assert_allclose(found.multipliers["snr"] * unit, least_power(data), rtol=1e-3)
    np.testing.assert_array_equal(found.multipliers["cap"], 0)
    w = np.asarray(found.x["w"])
    assert np.all(abs((data["h"] * w).sum(1)) ** 2 >= noise)


def test_new_data_or_draws_compile_nothing_and_move_no_draw():
    first = jo.minimize(beam, *beams(9))
    for draws in (1, 5, 700):
        with no_compilation():
            found = jo.minimize(beam, *beams(draws))
        np.testing.assert_allclose(
            np.asarray(found.value)[:9], np.asarray(first.value)[:draws], rtol=1e-12
        )
    assert jo.minimize(beam, *beams(0, np.ones(0))).x["w"].shape == (0, 3)


def test_each_bad_draw_is_named_and_spoils_no_other():
    start, data = beams(
        6,
        [1, 1, 0, 1, 1, 1],
        noise=[1, np.nan, 1, 1, 1, 1],
        price=[1, 1, 1, -1, 1, 1],
        cap=[9, 9, 9, np.inf, 0.01, 9],
    )
    with pytest.warns(
        RuntimeWarning, match=r"(?s)\(2\): no slope.*\(3\): unbounded.*\(1\): .* NaN"
    ):
        found = jo.minimize(beam, start, data)
    names = [Status(int(status)).name for status in found.status]
    assert names == [
        "CONVERGED",
        "NAN_AT_START",
        "NO_SLOPE",
        "UNBOUNDED",
        "INFEASIBLE",
        "CONVERGED",
    ]
    expected = least_power(data)
    expected[1:5] = np.nan, np.inf, -np.inf, np.inf
    np.testing.assert_allclose(found.value, expected, rtol=1e-6)
    np.testing.assert_array_equal(found.feasible, [1, 0, 0, 1, 0, 1])
    assert np.isnan(found.x["w"][1]).all() and np.isnan(found.multipliers["snr"][1:5]).all()
    at_start = beam(*jax.tree.map(lambda x: x[4], (start, data)))[1]
    missed = [
        sum(min(c, 0) for c in each)
        for each in (at_start.values(), [c[4] for c in found.constraints.values()])
    ]
    assert missed[0] < missed[1] < 0
    assert found[4].status == Status.INFEASIBLE and found[-1].x["w"].shape == (3,)
    assert found[found.converged].value.shape == (2,) and len(list(found)) == 6
    assert "(4): infeasible" in found.message and "infeasible=1" in repr(found)


def test_a_search_that_is_cut_short_says_so_and_still_ends_feasible():
    start, data = beams(20, 0.3)
    found = jo.minimize(beam, start, data, steps=3)
    assert np.all(found.status == Status.STEP_LIMIT) and found.feasible.all()
    assert np.all(found.value > least_power(data)) and "Raise steps" in found.message


@pytest.mark.slow
def test_single_precision_at_physical_scale(float32):
    start, data = beams(50, 1e-5, t=5e3, noise=1e-11, aim=1e4)
    found = jo.minimize(beam, start, data)
    assert found.converged.all() and found.value.dtype == np.float32
    np.testing.assert_allclose(found.value, least_power(data), rtol=1e-3)


def test_the_derivative_is_that_of_the_optimum_and_all_others_are_nan():
    start, data = beams(3, cap=[np.inf, 9, 0.01])

    def solved(noise, price):
        def priced(x, d):  # closes over a traced value
            objective, constraints = beam(x, d)
            return price * objective, constraints

        found = jo.minimize(priced, start, data | {"noise": noise, "cap": np.array([9, 9, 0.01])})
        return found.value, found.x["t"]

    def derivatives(*point):
        forward = jax.linearize(solved, *point)[1]
        backward = jax.linear_transpose(lambda noise: forward(noise, 0.0)[0], point[0])
        # Changes that add up to 0 must not pass for no change.
        cancelling = forward(jnp.full(3, -1.0), 1.0)[1]
        return forward(jnp.zeros(3), 1.0)[0], cancelling, backward(jnp.ones(3))[0]

    by_price, of_x, by_noise = quickly(derivatives)(data["noise"], 2.0)
    expected = least_power(data) * [1, 1, np.nan]
    np.testing.assert_allclose(by_price, expected, rtol=1e-6)
    np.testing.assert_allclose(by_noise, 2 * expected, rtol=1e-4)
    assert np.isnan(of_x).all()


@pytest.mark.slow
def test_it_composes_with_vmap_and_has_no_second_derivative():
    def least(center):
        return jo.minimize(lambda x, _: (x**2, [x - center]), 3.0).value

    centers = np.array([0.5, 2.0])
    np.testing.assert_allclose(
        jax.vmap(jax.value_and_grad(least))(centers), [centers**2, 2 * centers], rtol=1e-6
    )
    assert np.isnan(jax.grad(jax.grad(least))(2.0))


def test_what_a_function_reads_is_read_again_in_every_call():
    center, setting = np.array([1.0, 2.0]), {"floor": 0.0}

    def nearest(x, _):
        return jnp.sum((x - center) ** 2), [x[0] - setting["floor"]]

    np.testing.assert_allclose(jo.minimize(nearest, np.ones(2)).x, [1, 2], atol=1e-6)
    center[:] = 3, -4
    with no_compilation():
        found = jo.minimize(nearest, np.zeros(2))
    np.testing.assert_allclose(found.x, [3, -4], atol=1e-6)
    assert found.converged and found.value.shape == ()
    setting["floor"] = 5.0
    with no_compilation():
        np.testing.assert_allclose(jo.minimize(nearest, np.zeros(2)).x, [5, -4], atol=1e-4)


def test_the_best_of_several_starts_is_kept():
    def wells(x, tilt):
        return (x**2 - 1) ** 2 + tilt * x, ()

    def start(key, _):
        return 2 * jax.random.normal(key)

    tilts = np.array([0.3, -0.3])
    found = jo.minimize(wells, start, tilts, starts=8)
    root = scipy.optimize.minimize_scalar(lambda x: wells(x, 0.3)[0], (-2, -1, 0), tol=1e-12).x
    np.testing.assert_allclose(found.x, [root, -root], rtol=1e-4)
    assert found.converged.all() and found.constraints == ()
    with no_compilation():
        assert np.ptp(np.sign(np.asarray(jo.minimize(wells, start, tilts).x))) == 0


def hock_schittkowski_100(x, _):
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return objective + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def water_filling(p, _):
    return -jnp.log1p(p * np.array([1, 1 / 2, 1 / 3, 1 / 9]) * 1e9).sum(), [p, 6e-9 - p.sum()]


def with_a_loop(x, _):
    return (jax.lax.while_loop(lambda y: y < 100, lambda y: 2 * y, x) - 150) ** 2, []


def with_inverses(x, _):
    matrix = jnp.diag(x) + jnp.eye(16)
    return jnp.trace(jnp.linalg.inv(matrix)) + jnp.trace(jnp.linalg.inv(2 * matrix)), 16 - x.sum()


SCALES, LARGE = np.array([1e-6, 1.0, 1e4]), np.linspace(1, 30, 1500)
# The problem, the start and the least value.
CLASSICS = {
    "curved valley": (
        lambda x, _: (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, []),
        [-1.2, 1],
        0,
    ),
    "curved boundary": (
        lambda x, _: (x @ x + 1e-4 * x[0], [x @ x - 1]),
        [0.8, 0.6],
        1 - 1e-4,
    ),
    "hock_schittkowski_100": (hock_schittkowski_100, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
    "water filling": (water_filling, np.zeros(4), -np.log(4 * 2 * 4 / 3)),
    "units within a leaf": (lambda x, _: (jnp.sum((x / SCALES - 2) ** 2) + 1, []), SCALES, 1),
    "parallel constraints": (lambda x, _: (x.sum(), [x - 1, 2 * x - 2, x.sum() - 2]), [9, -9], 2),
    "while loop": (with_a_loop, 30, 0),
    "inverses": (with_inverses, np.linspace(0, 1, 16), 12),
    "many variables": (
        lambda x, _: (jnp.sum(LARGE * x**2), x.sum() - 1),
        LARGE,
        1 / (1 / LARGE).sum(),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSICS)
def test_classic_problems(name):
    problem, start, least = CLASSICS[name]
    found = jo.minimize(problem, np.array(start))
    assert found.converged, found.message
    np.testing.assert_allclose(found.value, least, rtol=1e-6, atol=1e-12)


def step_like(x, d):
    """A probability that is flat on both sides of x = 5, as the constraint or as the objective."""
    outage = jax.scipy.special.ndtr((5 - x) * 10)
    return jnp.where(d, outage, x**2), [jnp.where(d, 9 - x, 0.5 - outage)]


@pytest.mark.slow
def test_a_flat_standstill_is_never_called_converged():
    is_objective, starts = np.array([[0, 0, 0, 1, 1], [0.1, 4, 50, 0.1, 3]])
    with pytest.warns(RuntimeWarning, match="constrain a quantile"):
        found = jo.minimize(step_like, starts, is_objective > 0)
    np.testing.assert_array_equal(np.asarray(found.status)[[0, 3]], Status.NO_SLOPE)
    # From the feasible side the search finds the edge, and does not leap over it.
    assert found.converged[2] and found.value[0] == np.inf
    expected = np.where(is_objective, 0, 25)
    assert np.all(abs(found.value - expected)[found.converged] < 1e-5)


@pytest.mark.slow
def test_a_nan_gradient_at_the_start_is_told_from_a_nan_value():
    with pytest.warns(RuntimeWarning, match="no derivative at 0"):
        found = jo.minimize(lambda x, _: (jnp.linalg.norm(x), [x.sum() - 1]), np.zeros(2))
    assert np.isnan(found.value) and not found.feasible


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 1001])
def test_both_forms_of_bfgs_meet_the_secant_equation(size):
    estimate = bfgs.identity(size)
    for move in RNG.normal(size=(3, size)):
        change = move * np.linspace(1, 4, size)
        estimate = bfgs.damped_update(estimate, move, change, move, True, True)
        np.testing.assert_allclose(estimate.times(change[None])[0], move, atol=1e-12)


def returning(*results):
    return lambda x, d: jax.tree.map(lambda f: f(x) if callable(f) else f, results)


ONE, TWO = np.ones(3), np.ones((2, 3))
LAW = lambda x: jo.Gaussian(x + 0j, var=1.0).power()  # noqa: E731


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((returning(lambda x: x.sum() * 1j, []), ONE), {}, r"objective is complex.*\.real"),
        ((returning(jnp.sum, {"a": lambda x: 1j * x}), ONE), {}, r"constraints\['a'\] is complex"),
        ((returning(jnp.sum, [lambda x: x > 0]), ONE), {}, "True or False.*a - b"),
        ((returning(jnp.sum, [LAW]), ONE), {}, r"is a law.*ppf"),
        ((returning(jnp.sin, []), ONE), {}, r"objective has shape \(3,\).*Sum"),
        ((lambda x, d: x.sum(), ONE), {}, r"return objective, \[\]"),
        ((returning(lambda x: 1.0 if x[0] > 0 else 2.0, []), ONE), {}, "Python `if`.*jnp.where"),
        ((returning(np.linalg.norm, []), ONE), {}, "jax.numpy in place of numpy"),
        (
            (lambda x, d: (x @ d, []), np.ones((2, 4)), TWO),
            {},
            r"d \(3,\), x \(4,\).*correct start",
        ),
        ((beam, {"w": ONE}, {"h": TWO}), {}, r"start\['w'\] has shape \(3,\).*axis of draws"),
        ((beam, TWO, {"h": TWO, "noise": 1.0}), {}, r"data\['noise'\] has shape \(\).*directly"),
        ((beam, TWO, {"h": TWO, "name": "a"}), {}, r"data\['name'\] must hold numbers"),
        ((beam, ONE), {"starts": 4}, r"start\(key, d\)"),
        ((beam, lambda key: key), {}, "start failed"),
        ((beam, {}), {}, "no variables"),
        ((beam, ONE), {"tolerance": 0}, "tolerance"),
        ((beam, lambda key, d: ONE), {"starts": 10**12}, "fewer starts"),
        ((returning(jnp.sum, [lambda x: jo.equal(x == 1)]), ONE), {}, r"True or False.*equal"),
        ((returning(jnp.sum, []), ONE), {"bounds": 0}, r"pair \(lower, upper\)"),
        ((returning(jnp.sum, []), ONE), {"bounds": (1, 0)}, "above its upper"),
        ((returning(jnp.sum, []), ONE), {"bounds": (np.nan, None)}, "NaN"),
        ((returning(jnp.sum, []), ONE), {"bounds": (TWO, None)}, r"shape \(2, 3\).*bounds\(d\)"),
        ((returning(1.0, []), {"w": 1j * ONE}), {"bounds": (0, 1)}, r"\['w'\] bounds a complex"),
        ((returning(1.0, []), {"p": ONE}), {"bounds": ({"q": 0}, 1)}, "structure of x"),
        ((ONE, beam), {}, "problem must be a function"),
    ],
)
def test_mistakes_are_named_with_their_cure(arguments, options, message):
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=message):
        jo.minimize(*arguments, **options)
