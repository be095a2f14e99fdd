"""Tails and quantiles of SINRs and powers, against arithmetic that shares no code with them."""

import jax
import numpy as np
import pytest
from problems import complex_normal, no_compilation
from receivers import NAMES, ROW, SIGNAL, exact_log_tails, heard, law, parameters
from scipy import stats

import jaxoutage as jo
from experiments.reference_values import gaussian_log_tails
from experiments.stress import laws as stress

each_law = pytest.mark.parametrize("kind", ["sinr", "power"])


@each_law
@pytest.mark.parametrize(
    "p",
    [1e-5, pytest.param(0.3, marks=pytest.mark.slow), pytest.param(0.6, marks=pytest.mark.slow)],
)
def test_both_tails_and_quantiles_in_high_precision(kind, p):
    point = parameters()
    found = law(kind, point)
    for x, side in ((found.isf(p), 0), (found.ppf(p), 1)):
        exact = np.array([exact_log_tails(kind, point, k, y) for k, y in enumerate(x.tolist())]).T
        np.testing.assert_allclose(exact[side], np.log(p), rtol=1e-9)
        np.testing.assert_allclose([found.logsf(x), found.logcdf(x)], exact, rtol=1e-9)
        np.testing.assert_allclose([found.sf(x), found.cdf(x)], np.exp(exact), rtol=1e-8)


@each_law
def test_simulation_agrees(kind):
    point, rng, samples = parameters(), np.random.default_rng(1), 100_000
    white = complex_normal(rng, samples, len(NAMES), 3)
    channels = point["mean"] + np.einsum("kij,skj->ski", point["root"], white)
    powers = abs(np.einsum("ski,kij->skj", channels, point["W"])) ** 2
    values = (powers * point["weights"]).sum(-1)
    if kind == "sinr":
        own = np.eye(3)[SIGNAL]
        others = (powers * point["weights"] * (1 - own)).sum(-1)
        values = (powers * own).sum(-1) / (others + point["noise"])
    for p in (0.05, 0.5, 0.95):
        share = (values <= np.asarray(law(kind, point).ppf(p))).mean(0)
        assert abs(share - p).max() <= 4.5 * np.sqrt(p * (1 - p) / samples)


@pytest.mark.parametrize("noise", [0.3, 0.0])
def test_rayleigh_streams_have_the_closed_form_to_the_ends_of_the_floats(noise):
    var, x = np.array([0.7, 0.2, 3.0]), 10.0 ** np.arange(-300, 301, 10)
    found = jo.Gaussian(np.zeros(3), var=var).sinr(0, noise_var=noise)
    logsf = -x * noise / var[0] - np.log1p(x[:, None] * var[1:] / var[0]).sum(1)
    np.testing.assert_allclose(found.logsf(x), logsf, rtol=1e-10)
    np.testing.assert_allclose(found.cdf(x), -np.expm1(logsf), rtol=1e-10)
    p = 10.0 ** -np.arange(1, 300, 10)
    np.testing.assert_allclose(found.logsf(found.isf(p)), np.log(p), rtol=1e-10)
    np.testing.assert_allclose(found.logcdf(found.ppf(p)), np.log(p), rtol=1e-10)


def test_one_stream_alone_is_a_noncentral_chi_square():
    y, x = jo.Gaussian([2j, 1, 3], var=0.5), np.array([1e-6, 0.3, 4, 20, 200])
    for found in (y.sinr(0, 0, noise_var=1), y.power([1, 0, 0])):
        np.testing.assert_allclose(found.sf(x), stats.ncx2.sf(4 * x, 2, 16), rtol=1e-10)
        np.testing.assert_allclose(found.cdf(x), stats.ncx2.cdf(4 * x, 2, 16), rtol=1e-10)


@each_law
def test_thresholds_outside_the_support(kind):
    found, x = law(kind, parameters()), np.array([-np.inf, -1, 0, np.inf])[:, None]
    np.testing.assert_array_equal(found.cdf(x), (x > 0) + np.zeros(len(NAMES)))
    np.testing.assert_array_equal(found.sf(x), (x <= 0) + np.zeros(len(NAMES)))


def test_the_ends_of_an_sinrs_support():
    point = parameters()
    found, row = law("sinr", point), ROW["two antennas"]
    np.testing.assert_array_equal([found.ppf(0), found.isf(1)], 0)
    np.testing.assert_array_equal(found.ppf(1), found.isf(0))
    ceiling = np.asarray(found.ppf(1))
    bounded = [ROW[name] for name in ("two antennas", "rank one", "known signal")]
    np.testing.assert_array_equal(np.flatnonzero(ceiling < np.inf), bounded)
    # The wanted beam is a combination of the other two, so Cauchy and Schwarz give the bound.
    mix = np.linalg.solve(point["W"][row, :2, 1:], point["W"][row, :2, 0])
    np.testing.assert_allclose(ceiling[row], sum(abs(mix) ** 2 / point["weights"][row, 1:]))
    np.testing.assert_array_equal(found.sf(ceiling), 0)
    assert np.all(np.asarray(found.sf(ceiling * (1 - 1e-2)))[bounded] > 0)
    np.testing.assert_allclose(
        np.asarray(found.isf(1e-200))[bounded[1:]], ceiling[bounded[1:]], 0.2
    )


def test_the_ends_of_a_powers_support():
    found = jo.Gaussian([1, 2, 3], var=[[1, 0, 1], [0, 0, 0], [1, 1, 1]]).power([1, 0.5, 1])
    np.testing.assert_allclose([found.ppf(0), found.isf(1)], [[2, 12, 0]] * 2)
    np.testing.assert_allclose([found.ppf(1), found.isf(0)], [[np.inf, 12, np.inf]] * 2)


@pytest.mark.parametrize(
    ("mean", "var", "interference", "noise", "value"),
    [
        ([2, 1, 0], 0, 1, 1, 2),  # all is known
        ([0, 1, 1], [0, 1, 1], 1, 1, 0),  # no signal
        ([0, 0, 0], 0, 1, 0, 0),  # nothing at all
        ([1, 1, 1], 1, 0, 0, np.inf),  # nothing disturbs
    ],
)
def test_a_constant_sinr_is_a_step(mean, var, interference, noise, value):
    found = jo.Gaussian(mean, var=var).sinr(0, interference, noise_var=noise)
    np.testing.assert_array_equal(found.ppf(np.array([0, 0.01, 0.9, 1])), value)
    x = np.array([-1, 0, 1.99, 2, 1e300, np.inf])
    np.testing.assert_array_equal(found.cdf(x), x >= value)
    np.testing.assert_array_equal(found.sf(x), x < value)


def test_one_antenna_without_noise_hears_a_constant_sinr():
    rng = np.random.default_rng(0)
    beams = complex_normal(rng, 50, 1, 3)
    y = jo.Gaussian(complex_normal(rng, 50, 1, 1), var=0.3) @ beams
    powers = abs(beams) ** 2
    expected = powers[..., 1] / (powers[..., 0] + powers[..., 2])
    np.testing.assert_allclose(y.sinr(1, noise_var=0).ppf(0.01), expected, rtol=1e-12)


def in_units(amplitude):
    point = parameters()
    scaled = {name: point[name] * amplitude for name in ("mean", "root")}
    return {**point, **scaled, "noise": point["noise"] * amplitude**2}


@each_law
@pytest.mark.parametrize(
    ("double", "amplitudes", "within"), [(True, (1e-120, 1e90), 1e-9), (False, (3e-6, 1e-14), 2e-4)]
)
def test_any_units(kind, double, amplitudes, within):
    expected = np.asarray(law(kind, parameters()).ppf(np.array([[0.01], [0.99]])))
    for amplitude in amplitudes:
        with jax.enable_x64(double):
            found = law(kind, in_units(amplitude)).ppf(np.array([[0.01], [0.99]]))
        assert found.dtype == (np.float64 if double else np.float32)
        unit = amplitude**2 if kind == "power" else 1
        np.testing.assert_allclose(np.asarray(found, float) / unit, expected, rtol=within)


def test_the_built_in_downlink_is_the_same_law():
    rng = np.random.default_rng(2)
    h, beams = complex_normal(rng, 3, 3), complex_normal(rng, 3, 3)
    sinr = (jo.Gaussian(h, var=0.1) @ beams).sinr(np.arange(3), noise_var=0.2).ppf(0.05)
    built_in = jo.Channel.downlink(h, 0.2, 0.1), jo.Beams(beams.T[..., None], np.ones((3, 1, 1)))
    rates = np.asarray(jo.outage_rate(*built_in, 0.05))
    np.testing.assert_allclose(np.log2(1 + np.asarray(sinr)), rates[:, 0], rtol=1e-11)


def test_new_shapes_compile_nothing():
    law("sinr", parameters()).ppf(0.1)
    mean, beams = jax.device_put((np.ones((7, 2, 5), complex), np.eye(5, 3)))
    with no_compilation():
        y = (2j * jo.Gaussian(mean, var=0.1).conj() + 1)[1:] @ beams
        assert y.sinr([0, 2], noise_var=1).isf(np.array([[[0.1]], [[0.2]]])).shape == (2, 6, 2)


def test_bad_arguments_are_refused_with_the_cure():
    y = heard(parameters())[:, 0]
    for call, message in [
        (lambda: y.sinr(3, noise_var=1), "one of the 3 streams"),
        (lambda: y.sinr(1.0, noise_var=1), "integer"),
        (lambda: y.sinr([0, 1], noise_var=1), "do not broadcast.*signal"),
        (lambda: y.sinr(0, -1, noise_var=1), "interference must be finite and not negative"),
        (lambda: y.sinr(0, np.ones(10), noise_var=1), r"interference\[\.\.\., None\]"),
        (lambda: y.sinr(0, noise_var=-1), "noise_var must be"),
        (lambda: y.power(1j), "weights must be real"),
        (lambda: y.power().ppf(1.5), "p must be a probability"),
        (lambda: y.power().cdf(np.nan), "x must be a number"),
        (lambda: y.power().cdf(np.ones(4)), "do not broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_far_out_below_a_ceiling():
    """The log tail is about −1 over the distance from the ceiling, and its terms cancel."""
    beams = complex_normal(np.random.default_rng(0), 2, 3)
    y = jo.Gaussian(np.ones(2), var=0.2) @ beams
    found = y.sinr(0, noise_var=0.1)
    for distance in (1e-4, 1e-9):
        x = float(found.ppf(1)) * (1 - distance)
        exact = gaussian_log_tails(0.1 * x, y.mean, y.cov, [1, -x, -x])[0]
        np.testing.assert_allclose(found.logsf(x), exact, rtol=1e-13 / distance)


@pytest.mark.parametrize(
    ("double", "check", "streams"),
    [
        (False, stress.rayleigh, 2),
        pytest.param(True, stress.rayleigh, 2, marks=pytest.mark.slow),
        pytest.param(True, stress.laws, 2, marks=pytest.mark.slow),
    ],
)
def test_a_slice_of_the_stress_run(double, check, streams):
    with jax.enable_x64(double), np.errstate(all="ignore"):
        for verdict in check(np.random.default_rng(0), 1500, streams, "sinr"):
            assert not len(verdict.failures), verdict.describe()
