"""`jaxoutage evaluate`, and `design` for the least power, against closed forms."""

import numpy as np
import pytest
import scipy.io
from command_line import row

import jaxoutage as jo

# Two users who do not hear each other. Each has SINR = gain / (noise + error · an exponential).
GAINS, NOISE, ERROR = np.array([[4, 1], [9, 2], [1, 1]]), 0.1, 0.05
POWERS = np.array([2, 1])


@pytest.fixture
def run(run):
    estimate = (np.sqrt(GAINS)[..., None] * np.eye(2))[..., None, None]
    np.savez("pairs.npz", estimate=estimate, noise_var=NOISE, error_var=ERROR * np.eye(2))
    tx = np.broadcast_to(1j * np.sqrt(POWERS)[:, None], (1, 1, 2, 3))
    scipy.io.savemat("beams.mat", {"tx": tx, "rx": np.ones((1, 1, 2, 3))})
    return run


def test_beams_from_matlab_get_their_exact_rates_and_a_design_file_the_same(run):
    eps = np.array([0.1, 0.01])
    rates = np.log2(1 + GAINS * POWERS / (NOISE - ERROR * POWERS * np.log(eps)))
    said = run("evaluate pairs.npz beams.mat --eps 10%,1% --out judged.npz")
    expected = pytest.approx([rates.sum(1).mean(), rates.min(1).mean()], abs=5e-5)
    assert row(said, "beams.mat") == expected
    assert "Signal: the estimated channel" in said and "more than design's default budget" in said
    np.testing.assert_allclose(np.load("judged.npz")["rates"][..., 0], rates, rtol=1e-10)
    assert row(run("evaluate pairs.npz judged.npz --eps 0.1,0.01"), "judged.npz") == expected


def test_a_rate_gives_outages(run):
    outage = np.exp(-(GAINS * POWERS / 3 - NOISE) / (ERROR * POWERS))
    said = run("evaluate pairs.npz beams.mat --rate 2 --eps 0.005 --out judged.mat")
    expected = [outage.mean(), outage.max(1).mean(), outage.max(), 1, 3]
    assert row(said, "beams.mat") == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(scipy.io.loadmat("judged.mat")["outage"][..., 0], outage, rtol=1e-9)


def test_a_draw_without_noise_still_has_an_outage(run):
    noise = np.array([NOISE, 0, NOISE])[:, None] * np.ones(2)
    np.savez("quiet.npz", **dict(np.load("pairs.npz")) | {"noise_var": noise})
    run("evaluate quiet.npz beams.mat --rate 2 --out judged.npz")
    outage = np.exp(-(GAINS * POWERS / 3 - noise) / (ERROR * POWERS))
    np.testing.assert_allclose(np.load("judged.npz")["outage"][..., 0], outage, rtol=1e-9)


def test_a_design_for_another_signal_is_not_judged_in_silence(run):
    ones = np.ones((3, 2, 1))
    beams = jo.Beams(ones[..., None], ones[..., None])
    design = jo.Design(
        beams, ones, ones, ones[:, 0, 0], ones[:, 0, 0] > 0, ones[:, 0], signal="true"
    )
    jo.save_design("true.npz", design)
    assert "--signal true" in run("evaluate pairs.npz true.npz --eps 0.1")


def test_design_with_a_rate_finds_the_least_power(run):
    margin = GAINS / 15 + ERROR * np.log(0.1)
    power = np.where((margin > 0).all(1), (NOISE / margin).sum(1), np.inf)
    said = run("design pairs.npz --rate 4 --eps 0.1 --algorithm svd --baselines --out least.npz")
    assert "over the 1 of 3 draws that all solve" in said
    assert row(said, "svd") == pytest.approx(
        [1, 3, power[1], 10 * np.log10(power[1]), 1, 3], abs=5e-3
    )
    np.testing.assert_allclose(np.load("least.npz")["design.total_power"], power, rtol=1e-6)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("pairs.npz beams.mat", "such as --eps 0.1, or a rate"),
        ("pairs.npz pairs.npz --eps 0.1", "it has no tx"),
        ("pairs.npz beams.mat --eps 0.1 --out beams.mat --force", "would replace the beam file"),
        ("pairs.npz beams.mat --eps 0.1 --out channels.npz", "is not a design file"),
        ("pairs.npz beams.mat --rate 1,2,3", "--rate must be one number or 2"),
    ],
)
def test_a_refusal_names_its_cause(run, command, message):
    assert message in run(f"evaluate {command}", status=1)
