"""The commands on a MATLAB file of downlink channels, with units and with a bad draw.

The users' channels are known. Where they are orthogonal, each needs the power SINR × noise / gain.
"""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from command_line import row
from problems import complex_normal

import jaxoutage as jo
from experiments.massive_mimo.problems import least_known_power

GAINS = 1e-10 * np.array([[1, 2], [3, 1], [5, 4], [2, 2]])  # [draw, user]
NOISE = 10**-12.4
GOOD = [0, 1, 3]
FILE = "cell.mat --axes rx_user,tx_antenna,draw --signal true --eps 5%"
DESIGN = f"design {FILE} --algorithm svd --baselines --out beams.npz"


@pytest.fixture
def save(run):
    def save(bad=None, **variables):
        rows = np.sqrt(GAINS)[..., None] * np.eye(2, 3) * 1j
        if bad is not None:
            rows[2, 1] = bad
        scipy.io.savemat("cell.mat", {"H": rows.transpose(1, 2, 0), **variables})

    return save


def test_an_sinr_target_in_db_and_a_noise_in_dbm(run, save):
    save()
    said = run(f"{DESIGN} --rate 10dB --noise-var -94dBm --error-var 0")
    power = (10 * NOISE / GAINS).sum(-1)
    assert row(said, "svd")[:3] == pytest.approx([4, 4, power.mean()], rel=1e-4)
    written = np.load("beams.npz")
    np.testing.assert_allclose(written["design.total_power"], power, rtol=1e-6)
    assert written["target_rate"] == pytest.approx(np.log2(11), rel=1e-15)


def save_close_users():
    """Four draws whose best directions depend on the rate, and their least powers at 10 dB."""
    rows = complex_normal(np.random.default_rng(0), 4, 2, 3) + 2
    scipy.io.savemat("cell.mat", {"H": rows.transpose(1, 2, 0)})
    return [least_known_power(draw, sinr=10) for draw in rows]


def test_the_duality_beams_are_chosen_for_the_rate_and_so_are_optimal(run):
    least = save_close_users()
    flags = "--rate 10dB --noise-var 1 --error-var 0 --baselines --out beams.npz"
    run(f"design {FILE} --algorithm duality {flags}")
    np.testing.assert_allclose(np.load("beams.npz")["design.total_power"], least, rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_gives_the_duality_beams_each_rate_of_its_grid(run):
    least = save_close_users()
    run(f"sweep {FILE} --algorithms duality --rate 0dB 10dB --noise-var 1 --error-var 0 --out a.nc")
    np.testing.assert_allclose(jo.load_sweep("a.nc").total_power.squeeze()[1], least, rtol=1e-6)


@pytest.mark.slow
def test_the_default_design_with_those_units(run):
    scipy.io.savemat("H.mat", {"H": np.eye(4, 8) * 10**-6.2})
    flags = "--axes rx_user,tx_antenna --rate 10dB --noise-var -94dBm --error-var 0 --eps 0.05"
    assert row(run(f"design H.mat {flags} --baselines"), "joint")[2] == pytest.approx(40, rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "field", "expected"),
    [
        ("--noise-var -94dBm,-84dBm --error-var 0", "noise_var", [[NOISE, 10 * NOISE]] * 4),
        ("--snr-db -10,20 --error-var 0", "noise_var", GAINS * [10, 0.01]),
        ("--noise-var 1 --error-var 0.01,-30dB", "error_var", [[0.01, 0.001]] * 4),
        ("--noise-var 1 --error-var 0.01,0.01,0.01", "error_var", [[0.01, 0.01]] * 4),
        ("--noise-var 1 --k-factor 20dB,inf", "error_var", GAINS * [1 / 300, 0]),
    ],
)
@pytest.mark.parametrize("command", [DESIGN, f"sweep {FILE} --per-user --out a.nc"])
def test_each_variance_takes_a_value_for_each_user(
    run, save, monkeypatch, command, flags, field, expected
):
    def stop(*arguments, channel=None, **_):
        found = getattr(channel or arguments[1], field)
        np.testing.assert_allclose(np.reshape(found, (4, 2)), expected, rtol=1e-14)
        raise ValueError("the channel is right")

    monkeypatch.setattr("jaxoutage._cli.commands.design.designs.built_in", stop)
    monkeypatch.setattr("jaxoutage._cli.commands.sweep.sweep", stop)
    save()
    assert "the channel is right" in run(f"{command} {flags}", status=1)


def test_commas_in_a_sweeps_error_var_are_a_grid_and_it_says_so(run, save, monkeypatch):
    def stop(error_var, **_):
        raise ValueError(f"the grid is {error_var}")

    monkeypatch.setattr("jaxoutage._cli.commands.sweep.sweep", stop)
    save()
    said = run(f"sweep {FILE} --noise-var 1 --error-var 0.1,0.2 --out a.nc", status=1)
    assert "add --per-user" in said and "the grid is [0.1, 0.2]" in said


@pytest.mark.parametrize(
    ("bad", "flags", "reason"),
    [
        (0, "--noise-var -94dBm --k-factor inf", "the estimate is all zero"),
        (np.nan, "--noise-var -94dBm --error-var 0", "the estimate is missing, NaN"),
        (None, "--error-var 0", "the noise is zero"),
    ],
)
def test_design_loses_only_the_bad_draw(run, save, bad, flags, reason):
    save(bad, noise_var=NOISE * (GAINS != 4e-10))
    said = run(f"{DESIGN} --rate 10dB {flags}")
    assert f"In draw 2 (user 1), {reason}" in said and "no result: draw 2," in said
    power = np.where(np.arange(4) == 2, np.nan, (10 * NOISE / GAINS).sum(-1))
    assert row(said, "svd")[:3] == pytest.approx([3, 3, power[GOOD].mean()], rel=1e-4)
    np.testing.assert_allclose(np.load("beams.npz")["design.total_power"], power, rtol=1e-6)


@pytest.mark.parametrize(("bad", "beam"), [(0, 1), (None, np.nan), (None, np.inf)])
def test_evaluate_loses_only_the_bad_draw(run, save, bad, beam):
    save(bad)
    tx = np.tile(np.eye(2, 3)[..., None], (4, 1, 1, 1))
    tx[2, 1, 1] = beam
    np.savez("tx.npz", tx=tx)
    said = run(f"evaluate {FILE} tx.npz --noise-var -94dBm --k-factor inf")
    rates = np.log2(1 + GAINS / NOISE)[GOOD]
    assert row(said, "tx.npz") == pytest.approx(
        [rates.sum(1).mean(), rates.min(1).mean()], abs=5e-5
    )
    assert "In draw 2 (user 1)" in said and "no result: draw 2," in said


@pytest.mark.slow
@pytest.mark.parametrize("bad", [0, np.nan])
def test_sweep_and_plot_lose_only_the_bad_draw(run, save, monkeypatch, bad):
    save(bad)
    said = run(f"sweep {FILE} --snr-db 0 10 --k-factor inf --algorithms svd --out a.nc")
    assert "In draw 2 (user 1)" in said and "no result: draw 2," in said and "of 3 draws" in said
    rate = 2 * np.log2(11)
    assert row(said, "svd +10 +inf +0.05")[0] == pytest.approx(rate, abs=5e-5)
    found = jo.load_sweep("a.nc").sum_rate.sel(snr_db=10).squeeze()
    np.testing.assert_allclose(found, [rate, rate, np.nan, rate], rtol=1e-9)

    plotted = []
    monkeypatch.setattr(jo.plot, "rate", lambda results, **_: plotted.append(results.draw))
    assert "no result: draw 2," in run("plot a.nc --out a.svg")
    assert plotted[0].values.tolist() == GOOD and Path("a.svg").exists()


@pytest.mark.slow
def test_a_numpy_function_is_not_given_the_bad_draw(run, save, monkeypatch):
    def strongest(channel, eps):
        left, _, right = np.linalg.svd(np.asarray(channel.estimate)[:, :, 0])
        return jo.Beams(right.conj().swapaxes(-1, -2)[..., :1], left[..., :1])

    monkeypatch.setattr(jo, "strongest", strongest, raising=False)
    save(np.nan)
    run(f"sweep {FILE} --snr-db 10 --k-factor inf --algorithms jaxoutage:strongest --out a.nc")
    rate = 2 * np.log2(11)
    found = jo.load_sweep("a.nc").sum_rate.squeeze()
    np.testing.assert_allclose(found, [rate, rate, np.nan, rate], rtol=1e-9)
