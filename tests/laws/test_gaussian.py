"""Each operation on a `Gaussian` does what it does to every sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import complex_normal, quickly, random_correlation
from scipy.linalg import block_diag

import jaxoutage as jo

RNG = np.random.default_rng(0)
MEAN, COV = complex_normal(RNG, 2, 3, 4), random_correlation(RNG, 3, 4)
VAR, A, W = RNG.uniform(0.1, 1, (3, 4)), complex_normal(RNG, 3, 4), complex_normal(RNG, 2, 4, 5)

OPERATIONS = {
    "conj": lambda h: h.conj() @ W[0],
    "batched product": lambda h: h @ W,
    "one vector": lambda h: h[0, 1] @ W,
    "from the left": lambda h: W.mT @ h[1, 2],
    "affine": lambda h: (A - 2j * h * A[:, :1] + A[0]) / A - 1,
    "negation": lambda h: A * -h,
    "slices": lambda h: h[::-1, 1:, None, ::2],
    "repeated entries": lambda h: h[..., [3, 0, 0]],
    "own entries": lambda h: h[:, np.arange(3)[:, None], [[0, 1], [1, 2], [3, 1]]],
    "mask": lambda h: h[:, np.array([True, False, True])],
    "new last axis": lambda h: h[..., None],
    "one entry spread": lambda h: h[..., :1] * A + A,
}


def moments(operation, cov):
    """By applying the operation to the mean, and to each independent part of the error."""
    mean, roots, total = operation(MEAN), np.linalg.cholesky(cov), 0
    for place in np.ndindex(MEAN.shape):
        error = np.zeros_like(MEAN)
        error[place[:2]] = roots[place[1], :, place[2]]
        change = operation(MEAN + error) - mean
        total = total + change[..., None] * change.conj()[..., None, :]
    return mean, total


@pytest.mark.parametrize("given", [{"cov": COV}, {"var": VAR}], ids=["cov", "var"])
def test_operations_act_on_every_sample(given):
    def all_operations(mean, given):
        return {name: f(jo.Gaussian(mean, **given)) for name, f in OPERATIONS.items()}

    cov = given.get("cov", VAR[..., None] * np.eye(4))
    for found in (all_operations(MEAN, given), quickly(all_operations)(MEAN, given)):
        for name, h in found.items():
            mean, expected = moments(OPERATIONS[name], cov)
            np.testing.assert_allclose(h.mean, mean, atol=1e-12, err_msg=name)
            np.testing.assert_allclose(h.cov, expected, atol=1e-12, err_msg=name)
            np.testing.assert_allclose(h.var, expected.diagonal(0, -2, -1).real, atol=1e-12)


def test_jax_arrays_on_the_left():
    h, a = jo.Gaussian(MEAN[0, 0], COV[0]), jax.device_put(A)
    for found, expected in [(a + h, A + h), (a - h, A - h), (a * h, A * h), (a @ h, A @ h)]:
        np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-14)
        np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-14)


def test_a_single_number_is_a_vector_of_one_entry():
    h, w = jo.Gaussian(MEAN[0, 0], COV[0]), A[0]
    np.testing.assert_allclose((h @ w).cov, [[w @ COV[0] @ w.conj()]])
    np.testing.assert_allclose(h[2].mean, MEAN[0, 0, 2:3])


@pytest.mark.parametrize("given", [{"cov": np.outer(A[0], A[0].conj())}, {"var": VAR[0]}])
def test_samples_have_the_moments(given):
    h = jo.Gaussian(MEAN[0], **given)
    errors = np.asarray(h.sample(jax.random.key(0), 40_000)) - MEAN[0]
    assert errors.shape == (40_000, 3, 4) and abs(errors.mean(0)).max() < 0.03
    assert abs(np.einsum("ski,skj->kij", errors, errors.conj()) / len(errors) - h.cov).max() < 0.05
    assert abs((errors**2).mean(0)).max() < 0.05  # they are circular


def test_independent_entries_never_become_a_matrix():
    def heard(mean, beams):
        return (2 * jo.Gaussian(mean, var=0.1).conj() + 1)[:, 1:] @ beams

    text = str(jax.make_jaxpr(heard)(np.ones((3, 1001)), np.ones((1000, 2))))
    assert "1000,1000" not in text and "1001,1001" not in text


def test_vmap_over_a_gaussian_and_traced_indices():
    def pick(h, index):
        return h[index][jnp.array([index, 0])]

    h = jo.Gaussian(MEAN, COV)
    found = quickly(jax.vmap(pick))(h, np.array([2, 7]))
    np.testing.assert_allclose(found.cov[0], COV[2][np.ix_([2, 0], [2, 0])])
    assert np.isnan(found.mean[1]).all()


def test_indexing_has_no_scatter_in_its_derivative():
    def size(mean, cov):
        h = jo.Gaussian(mean, cov)[[1, 0], ::2][..., [3, 0, 0]]
        return h.mean.real.sum() + h.cov.real.sum()

    assert "scatter" not in str(jax.make_jaxpr(jax.grad(size, (0, 1)))(MEAN, COV))


def test_a_traced_covariance_that_is_invalid_marks_its_own_vector():
    cov = np.stack([COV[0], COV[0] - 2 * np.eye(4), COV[0] + np.triu(COV[1])])
    y = quickly(lambda cov: jo.Gaussian(MEAN[0], cov) @ W[0])(cov)
    np.testing.assert_array_equal(np.isnan(y.mean).all(-1), [False, True, True])
    np.testing.assert_allclose(y.mean[0], MEAN[0, 0] @ W[0])


def test_later_changes_to_the_users_arrays_do_not_reach_it():
    mean, var = MEAN.copy(), VAR.copy()
    h = jo.Gaussian(mean, var=var)
    mean[:], var[:] = 0, 0
    np.testing.assert_array_equal(h.mean, MEAN)
    np.testing.assert_array_equal(h.var[0], VAR)


def test_bad_arguments_are_refused_with_the_cure():
    h = jo.Gaussian(MEAN, COV)
    for call, message in [
        (lambda: jo.Gaussian(MEAN), "var=0"),
        (lambda: jo.Gaussian(MEAN, COV, var=1), "either"),
        (lambda: jo.Gaussian(1.0, var=1), r"\[mean\]"),
        (lambda: jo.Gaussian(MEAN, 0.1), "pass var="),
        (lambda: jo.Gaussian(MEAN, -COV), "semidefinite"),
        (lambda: jo.Gaussian(MEAN, np.triu(COV)), "Hermitian"),
        (lambda: jo.Gaussian(MEAN, var=-1), "not negative"),
        (lambda: jo.Gaussian(MEAN, var=np.ones(3)), r"var\[\.\.\., None\]"),
        (lambda: jo.Gaussian(MEAN * np.nan, var=1), "finite"),
        (lambda: h + h, "independent"),
        (lambda: h - h, "independent"),
        (lambda: h * h, "independent"),
        (lambda: h @ h, "independent"),
        (lambda: h / 0, "nonzero"),
        (lambda: h + np.ones(5), "do not broadcast"),
        (lambda: h @ W.mT, r"\[\.\.\., 4, S\]"),
        (lambda: h @ A[0], r"w\[:, None\]"),
        (lambda: A.T @ h, "different vectors"),
        (lambda: h[..., 0], "different vectors"),
        (lambda: h[..., :0], "no entry"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(IndexError):
        h[2]


def test_independent_vectors_add_and_join():
    h, white = jo.Gaussian(MEAN, COV), jo.Gaussian(A, var=VAR)

    def combined(h, white):
        return [
            *(f([h, white]) for f in (jo.independent_sum, jo.independent_join)),
            *(f(h, axis=1) for f in (jo.independent_sum, jo.independent_join)),
            jo.independent_join(white, axis=-2),
            jo.independent_join([white[0], white[1, :2]]),
        ]

    expected = [
        (MEAN[1, 2] + A[2], COV[2] + np.diag(VAR[2])),
        (np.r_[MEAN[1, 2], A[2]], block_diag(COV[2], np.diag(VAR[2]))),
        (MEAN[1].sum(0), COV.sum(0)),
        (MEAN[1].ravel(), block_diag(*COV)),
        (A.ravel(), np.diag(VAR.ravel())),
        (A.ravel()[:6], np.diag(VAR.ravel()[:6])),
    ]
    for found in (combined(h, white), quickly(combined)(h, white)):
        for y, (mean, cov) in zip(found, expected, strict=True):
            last = (-1,) * (len(y.shape) - 1)
            np.testing.assert_allclose(np.asarray(y.mean)[last], mean)
            np.testing.assert_allclose(np.asarray(y.cov)[last], cov)
    for call, message in [
        (lambda: h + white, "independent_sum"),
        (lambda: jo.independent_sum(h), "give the axis"),
        (lambda: jo.independent_sum(h, axis=-1), "last axis is the vector"),
        (lambda: jo.independent_sum([h, h[..., :2]]), "independent_join"),
        (lambda: jo.independent_join([h, A]), "var=0"),
        (lambda: jo.independent_join([]), "at least one"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("function", [np.flip, np.sum, lambda h: np.dot(h, W[0]), np.ravel])
def test_numpys_functions_refuse_it(function):
    with pytest.raises(TypeError):
        function(jo.Gaussian(MEAN, COV))


@pytest.mark.parametrize("axis", [-1, -2])
def test_a_batch_axis_among_the_vectors_is_refused(axis):
    def made(mean):
        return jo.Gaussian(mean, COV[0]), jo.Gaussian(mean, COV[0]).power()

    h, law = jax.vmap(made, out_axes=axis)(W[0, :, :4])
    for call in (h.power, h.conj, lambda: h.cov, law.mean):
        with pytest.raises(ValueError, match="out_axes=0"):
            call()


@pytest.mark.filterwarnings("error")
def test_a_variance_that_fits_users_and_antennas_alike_gets_a_warning():
    with pytest.warns(UserWarning, match=r"var\[:, None\].*var\[None, :\]"):
        assert np.all(jo.Gaussian(np.ones((4, 4)), var=VAR[0]).var == VAR[0])
    for var in (VAR[0][:, None], VAR[0][None, :], np.ones(4)):
        jo.Gaussian(np.ones((4, 4)), var=var)


@pytest.mark.parametrize("leak", [0, 1e-7, 1e-5])
def test_the_moments_of_a_receiver_in_a_null_are_accepted(leak):
    way = A[0] / np.linalg.norm(A[0])
    beams = W[0] - (1 - leak) * np.outer(way.conj(), way @ W[0])
    y = jo.Gaussian(way, np.outer(way, way.conj())) @ beams
    for part in (y, y[:1]):
        np.testing.assert_array_equal(jo.Gaussian(part.mean, part.cov).cov, part.cov)
    assert abs(y.cov - np.outer(y.mean, y.mean.conj())).max() < 1e-13
