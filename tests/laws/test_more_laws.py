"""Ratios, quadratic forms, densities, means and mixtures, against independent arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_derivatives_match, complex_normal, quickly
from receivers import NAMES, ROW, heard, law, parameters
from scipy import integrate, special, stats

import jaxoutage as jo
from experiments.reference_values import gaussian_log_tails

slow = pytest.mark.slow
WANTED, SIGNS = np.array([1, 0.5, 0]), np.array([1, -0.7, 0.2])
DISTURBING = np.array([0.02, 0, 1])
TURN = np.linalg.qr(complex_normal(np.random.default_rng(5), 3, 3))[0]


def ratio(point):
    return heard(point)[:, 0].ratio(WANTED, point["weights"] * DISTURBING, noise_var=point["noise"])


def quadratic(point):
    return heard(point)[:, 0].quadratic(TURN * SIGNS @ TURN.conj().T)


def rayleigh(signal, interferer=0.0, noise=1.0):
    var = np.stack(np.broadcast_arrays(signal, interferer, 0.0), -1)
    return jo.Gaussian(np.zeros(3), var=var[None])[0].sinr(0, noise_var=noise)


@pytest.mark.parametrize("kind", [ratio, pytest.param(quadratic, marks=slow)])
def test_tails_and_quantiles_in_high_precision(kind):
    point = parameters()
    found, y = kind(point), heard(point)[:, 0]
    for x, side in ((found.isf(1e-7), 0), (found.ppf(1e-7), 1)):
        exact = []
        for k, at in enumerate(x.tolist()):
            if kind is ratio:
                diagonal = WANTED - at * point["weights"][k] * DISTURBING
                given = at * point["noise"][k], y.mean[k], y.cov[k], diagonal
            else:
                turned = y[k] @ TURN.conj()
                given = at, turned.mean, turned.cov, SIGNS
            exact.append(gaussian_log_tails(*given))
        np.testing.assert_allclose(np.array(exact)[:, side], np.log(1e-7), rtol=1e-8)
        np.testing.assert_allclose(found.log_odds(x), np.diff(exact)[:, 0], rtol=1e-8)


def test_an_sinr_is_a_special_ratio_however_far_out():
    y, noise = heard(parameters())[:, 0], parameters()["noise"]
    special_case, general = (
        y.sinr(0, noise_var=noise),
        y.ratio([1, 0, 0], [0, 1, 1], noise_var=noise),
    )
    p = np.array([0, 1e-100, 1e-30, 1e-3, 0.5, 1])[:, None]
    np.testing.assert_allclose(general.ppf(p), special_case.ppf(p), rtol=1e-9)
    np.testing.assert_allclose(general.isf(p), special_case.isf(p), rtol=1e-9)


def test_constant_ratios_are_steps():
    mean = np.array([[2, 1, 0], [0, 1, 1], [1, 1, 1], [0, 0, 0]])
    y = jo.Gaussian(mean, var=[[0, 0, 0], [0, 1, 1], [1, 0, 0], [0, 0, 0]])
    found = y.ratio([1, 0, 0], [[0, 1, 1]] * 2 + [[0, 0, 0]] * 2, noise_var=[1, 1, 0, 0])
    value, p = np.array([2, 0, np.inf, 0]), np.array([[0], [0.3], [1]])
    np.testing.assert_array_equal(found.ppf(p), value + 0 * p)
    np.testing.assert_allclose(found.ergodic_rate(), np.log2(1 + value), rtol=1e-10)
    x = np.array([[-1], [0], [1.99], [2], [np.inf]])
    np.testing.assert_array_equal(np.asarray(found.log_odds(x)) > 0, x >= value)


def test_a_form_may_hold_a_normal_term():
    found = jo.Gaussian([1, 2, 0], var=[0.5, 0, 0]).quadratic([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    x, normal = np.array([-60, -3, 0, 4, 9, 80]), stats.norm(4, 2)
    np.testing.assert_allclose(found.log_odds(x), normal.logcdf(x) - normal.logsf(x), 1e-9, 1e-10)
    np.testing.assert_allclose(found.logpdf(x), normal.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(found.mean(), 4)


def test_densities_have_their_closed_forms():
    x = np.array([0, 1e-9, 0.3, 4, 900])
    expected = -x * 0.2 + np.log((0.2 * (1 + 3 * x) + 3) / (1 + 3 * x) ** 2)
    np.testing.assert_allclose(rayleigh(1, 3, 0.2).logpdf(x), expected, rtol=1e-9)
    assert rayleigh(1, 3, 0.2).pdf(-1) == 0
    found = jo.Gaussian([2j, 1, 3], var=0.5).power([1, 0, 0])
    np.testing.assert_allclose(found.pdf(x[1:4]), 4 * stats.ncx2.pdf(4 * x[1:4], 2, 16), rtol=1e-9)


def test_rayleigh_means_from_the_lowest_to_the_highest_snr():
    def mean_log(snr):
        return special.hyperu(1, 1, 1 / snr)

    snr = 10.0 ** np.arange(-12, 13, 2)
    np.testing.assert_allclose(rayleigh(snr).ergodic_rate(), mean_log(snr) / np.log(2), rtol=1e-10)
    np.testing.assert_allclose(rayleigh(snr).mean(), snr, rtol=1e-10)
    np.testing.assert_allclose(rayleigh(snr, 3 * snr).mean(), mean_log(3 * snr) / 3, rtol=1e-10)
    rate = np.log2(snr / 3) * snr / (snr - 3)
    np.testing.assert_allclose(rayleigh(snr, 3, 0).ergodic_rate(), rate, rtol=1e-10, atol=1e-14)
    with pytest.raises(ValueError, match=r"mean at \[1\] does not exist.*noise_var"):
        rayleigh(1, 3, np.array([1, 0])).mean()


def test_means_agree_with_integrals_over_the_quantiles():
    found = law("sinr", parameters())
    rate = found.expect(lambda x: jnp.log1p(x) / np.log(2))
    np.testing.assert_allclose(found.ergodic_rate(), rate, rtol=1e-9)
    np.testing.assert_allclose(found.mean(), found.expect(lambda x: x), rtol=1e-8)


def test_expectations_of_small_and_steep_functions():
    snr = 10.0 ** np.arange(-2, 7, 2)
    errors = rayleigh(snr).expect(lambda x: special.erfc(np.sqrt(x)) / 2)
    np.testing.assert_allclose(errors, -np.expm1(-np.log1p(1 / snr) / 2) / 2, rtol=1e-8)
    var = np.array([0, 1e-12, 1e-3, 0.1, 1])
    rice = jo.Gaussian(np.ones(3), var=var[:, None]).sinr(0, 0, noise_var=0.01)
    expected = np.exp(-100 / (1 + 100 * var)) / (1 + 100 * var)
    np.testing.assert_allclose(rice.expect(lambda x: np.exp(-x)), expected, rtol=1e-8)

    def lost(x):
        return special.ndtr((1 - np.log1p(x)) * np.sqrt(5000 / (1 - (1 + x) ** -2)))

    edges = [0, 1.4, 1.7, 2.1, 4]
    expected = integrate.quad(lambda x: lost(x) * np.exp(-x / 1e3) / 1e3, 0, 4, points=edges)[0]
    np.testing.assert_allclose(rayleigh(1e3).expect(lost), expected, rtol=1e-7)


@pytest.mark.parametrize("f", [lambda x: 1 / x, lambda x: x < 1, np.exp, lambda x: np.log(x - 1)])
def test_an_expectation_that_cannot_be_found_says_so(f):
    with pytest.warns(RuntimeWarning, match="finite and smooth"):
        assert np.isnan(rayleigh(1.0).expect(f))


def test_a_mixture_with_an_atom():
    snr, chances = np.array([0, 0.1, 1e3]), np.array([[0.02, 0.08, 0.9], [0, 1e-6, 1 - 1e-6]])
    found = rayleigh(snr + np.zeros((2, 1))).mixture(1, 7 * chances)

    def cdf(x):
        return chances[:, 0] - (chances[:, 1:] * np.expm1(-np.asarray(x)[..., None] / snr[1:])).sum(
            -1
        )

    x = np.array([[0], [1e-8], [1], [1e4]])
    np.testing.assert_allclose(found.cdf(x), cdf(x), rtol=1e-10)
    np.testing.assert_allclose(found.logsf(1e6), np.log(chances[:, 2]) - 1e3, rtol=1e-10)
    p = np.array([[1e-7], [0.019], [0.021], [0.7]])
    np.testing.assert_allclose(cdf(found.ppf(p)), np.maximum(p, chances[:, 0]), rtol=1e-10)
    assert found.ppf(0.019)[0] == 0
    np.testing.assert_array_equal(found.ppf(np.array([[0], [1]])), [[0, 0], [np.inf] * 2])
    np.testing.assert_allclose(found.mean(), chances @ snr, rtol=1e-10)
    gains = np.array([1.0, 2.0])
    expected = (chances / (1 + gains[:, None] * snr)).sum(1)
    np.testing.assert_allclose(found.expect(lambda x: np.exp(-gains * x)), expected, rtol=1e-8)


def test_a_law_is_indexed_like_its_batch():
    found = law("sinr", parameters())
    whole = np.asarray(found.ppf(0.1))
    for index in (3, slice(None, None, -2), [[1, 1], [0, 4]], (..., None), whole > 0.1):
        assert isinstance(found[index], jo.Law)
        np.testing.assert_allclose(found[index].ppf(0.1), whole[index], rtol=1e-12)
    with pytest.raises(TypeError, match="not an array"):
        np.flip(found)


def blocked(point):
    return law("sinr", point)[np.arange(10).reshape(5, 2)].mixture(1, point["noise"][:2])


@pytest.mark.parametrize(
    "value",
    [
        pytest.param(lambda p: ratio(p).ppf(0.05), id="ratio"),
        pytest.param(lambda p: ratio(p).ergodic_rate(), id="rate"),
        pytest.param(lambda p: ratio(p).mean(), id="mean"),
        pytest.param(lambda p: quadratic(p).logpdf(0.3), id="density", marks=slow),
        pytest.param(lambda p: blocked(p).isf(0.3), id="mixture", marks=slow),
        pytest.param(
            lambda p: law("power", p).expect(lambda x: jnp.exp(-jnp.sqrt(x) * p["weights"][:, 2])),
            id="expect",
            marks=slow,
        ),
    ],
)
def test_derivatives_with_singular_and_repeated_covariances(value):
    point = parameters()
    point["weights"][ROW["cancelled stream"]] = point["noise"][ROW["no noise"]] = 0.2
    point["root"][ROW["small errors"]] *= 10
    assert_derivatives_match(value, point, directions=1)


@slow
def test_slopes_at_an_atom_and_in_a_chance_of_zero(float32):
    def value(gain, chance):
        y = jo.Gaussian(np.zeros(1), var=jnp.array([[1], [0]]) * gain)
        found = y.ratio(1, 0, noise_var=1).mixture(0, jnp.stack([1 - chance, chance]))
        return found.expect(lambda x: jnp.sqrt(gain * x))

    slopes = quickly(jax.grad(value, (0, 1)))(2.0, 0.0)
    np.testing.assert_allclose(slopes, np.array([1, -2]) * np.sqrt(np.pi) / 2, rtol=1e-4)


def test_an_invalid_element_spoils_no_other():
    beams = complex_normal(np.random.default_rng(0), 3, 3)

    def value(beams, var, weights):
        found = (jo.Gaussian(np.ones(3), var=var) @ beams).ratio(WANTED, weights, noise_var=0.1)
        return found.ergodic_rate() + found.cdf(1.0)

    def total(beams, *given):
        values = jax.vmap(value, (None, 0, 0))(beams, *given)
        return values[0], values

    traced, var, weights = jax.jit(jax.grad(total, has_aux=True)), np.full(3, 0.1), np.ones((3, 3))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert "scatter" not in traced.lower(beams, var, weights).as_text()
    program = quickly(traced)
    clean = program(beams, var, weights)
    var[1], weights[2, 0] = np.nan, -1
    slopes, values = program(beams, var, weights)
    np.testing.assert_array_equal(values, [clean[1][0], np.nan, np.nan])
    np.testing.assert_array_equal(slopes, clean[0])


@pytest.mark.parametrize(("double", "strong", "within"), [(True, 1e14, 1e-9), (False, 1e6, 1e-4)])
def test_a_weak_interferer_counts_in_a_far_tail(double, strong, within):
    var, x = np.array([1, strong, 1 / strong if double else 1]), np.array([1, 1e3 * strong])
    with jax.enable_x64(double):
        found = jo.Gaussian(np.zeros(3), var=var).sinr(0, noise_var=0).logsf(x)
    np.testing.assert_allclose(found, -np.log1p(x[:, None] * var[1:]).sum(1), rtol=within)


def test_the_power_of_many_independent_entries_forms_no_matrix():
    def tail(mean):
        return jo.Gaussian(mean, var=0.5).power().logsf(1600.0)

    assert "3000,3000" not in str(jax.make_jaxpr(jax.grad(tail))(np.zeros(3000)))
    np.testing.assert_allclose(tail(np.zeros(3000)), stats.gamma.logsf(3200, 3000), rtol=1e-9)


@slow
def test_a_power_has_second_derivatives():
    def value(t):
        y = jo.Gaussian(t * np.array([1, 1j]), np.array([[0.5, 0.1j], [-0.1j, 0.2]]))
        return y.power(jnp.array([1, t])).logsf(3.0)

    values = [float(value(1 + k * 1e-3)) for k in (-1, 0, 1)]
    np.testing.assert_allclose(quickly(jax.hessian(value))(1.0), np.diff(values, 2) / 1e-6, 1e-5)


def test_bad_arguments_are_refused_with_the_cure():
    y = heard(parameters())[:, 0]
    found = y.power()
    for call, message in [
        (lambda: y.ratio(-1, 1, noise_var=1), "signal must be finite and not negative"),
        (lambda: y.ratio(1, [1, 1], noise_var=1), "interference has shape"),
        (lambda: y.quadratic(TURN), "A must be Hermitian.*real part"),
        (lambda: y.quadratic(SIGNS), r"np\.diag"),
        (lambda: found.mixture(1), "axis must be one of"),
        (lambda: found.mixture(0, [1, 2]), f"Pass {len(NAMES)} weights"),
        (lambda: found.mixture(0, -np.ones(len(NAMES))), "not negative"),
        (lambda: found.mixture(0, np.zeros(len(NAMES))), "positive for some"),
        (lambda: found.expect(2.0), "must be a function"),
        (lambda: found.expect(np.sum), "elementwise"),
        (lambda: found.expect(lambda x: 1j * x), "must be real"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
