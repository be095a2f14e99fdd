"""The commands on draws from pilots, and on a study's file."""

import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.io
import xarray
from command_line import RANDOM, SAMPLES, SWEEP

import jaxoutage as jo

PILOTS = "--pilot-snr 1 10dB --noise-var 0.1 --eps 0.1 --draws 8 --algorithms zero_forcing"
PILOTS += " --no-progress --out out.nc"
R = np.array([[[[1, 0.5j], [-0.5j, 1]]], [[[2, -0.3], [-0.3, 1]]]])  # two users, one base station


@pytest.fixture
def study(run):
    shutil.copy(SAMPLES / "study_v3.nc", "study.nc")

    def picture(flags, name="study.nc"):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            run(f"plot {name} --out study.svg {flags}")
        return Path("study.svg").read_text(encoding="utf-8")

    return picture


@pytest.mark.parametrize(
    "source",
    [
        "cell.npz --pilots 3,3",
        "cell.mat --axes row,column,rx_user",
        "cell.npy --pilots 0 --serving 0",
    ],
)
def test_a_sweep_of_pilots_is_the_librarys(run, study, source):
    np.savez("cell.npz", R=R, other=1)
    np.save("cell.npy", R)
    scipy.io.savemat("cell.mat", {"R": R.transpose(2, 3, 0, 1), "pilots": [1.0, 1.0], "serving": 1})
    said = run(f"sweep {source} {PILOTS} --ageing 0.9,1")
    assert "users 2, transmitters 1, transmit antennas 2" in said and "pilot_snr" in said
    grid = {"pilot_snr": [1, 10], "ageing": [[0.9], [1]], "noise_var": 0.1, "eps": 0.1}
    expected = jo.sweep(R=R, pilots=[0, 0], **grid, draws=8, algorithms="zero_forcing")
    xarray.testing.assert_identical(jo.load_sweep("out.nc"), expected)
    assert "pilot SNR 10" in study("--pilot-snr 10dB --x eps", "out.nc")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"sweep {PILOTS}", "a file of the correlations R"),
        (f"sweep channels.npz {PILOTS}", "must hold the links' correlations"),
        (f"sweep cell.mat {PILOTS}", "--axes row,column,rx_user,tx_user"),
        (f"sweep cell.mat {PILOTS} --axes rx_user,tx_user", "a row and a column"),
        (f"sweep cell.mat {PILOTS} --snr-db 10", "leave out --snr-db"),
        (f"{SWEEP} {RANDOM} --ageing 0.9", "add --pilot-snr"),
        (f"{SWEEP} {RANDOM} --draws 1e9", "--draws: draws must be at most"),
        ("plot study.nc --out a.png --variable beams", "--variable must be one of 'power'"),
        ("plot study.nc --out a.png --select antennas=5", "It has: 2 3"),
        ("plot study.nc --out a.png --select users=5", "--select must be one of"),
        ("plot study.nc --out a.png --sinr", "--sinr applies only to"),
    ],
)
def test_what_cannot_work_is_refused(run, study, command, message):
    scipy.io.savemat("cell.mat", {"R": R.transpose(2, 3, 0, 1)})
    assert message in run(command, status=1)


@pytest.mark.parametrize(
    ("flags", "texts"),
    [
        ("", [">power<", ">antennas<", "target = 1", "target = 2", "matched", "Mean of 20 draws"]),
        ("--x target --select antennas=3 --statistic median --db", ["antennas = 3", "power (dB)"]),
        ("--variable gain --baseline first --yscale log", ["gain: difference from first"]),
        ("--variable run_seconds", ["Run time (s)"]),
        ("--kind distribution --db --select target=2", ["power (dB)", "Share of draws"]),
    ],
)
def test_plot_draws_a_study(study, flags, texts):
    picture = study(flags)
    assert [text for text in texts if text not in picture] == []


def test_plot_selects_text_and_draws_a_study_without_a_grid(study):
    grid = {"rate": [1, 2], "mode": ["1e3", r"$\a$"]}
    jo.study({"_a": lambda d, rate, mode: d}, np.ones(3), grid=grid, out="text.nc", progress=False)
    assert r"mode = $\a$" in study("--x rate", "text.nc")
    assert r"$\a$" not in study("--select mode=1e3 --rate 2", "text.nc")
    jo.study({"a": lambda d: d}, np.ones(3), out="plain.nc", progress=False)
    assert "Share of draws" in study("", "plain.nc")
