"""The commands, run in this process. tests/sweep also runs `sweep` in real ones."""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.stats
from command_line import AXES, EXAMPLE, RANDOM, SWEEP, row

import jaxoutage as jo
from jaxoutage._sweep.channels import designs


def test_the_example_needs_no_extra_and_prints_the_rates_that_it_writes(run, monkeypatch):
    for module in ("xarray", "h5py", "h5netcdf", "matplotlib"):
        monkeypatch.setitem(sys.modules, module, None)
    said = run("design --example --algorithm svd --baselines --out beams.npz")
    assert "users 3, receive antennas 2, transmit antennas 2, draws 16" in said
    written, beams = dict(np.load("beams.npz")), jo.load_beams("beams.npz")
    assert (written["format_version"], written["eps"], written["algorithm"]) == (2, 0.1, "svd")
    rates = written["rates"][..., 0]
    assert row(said, "svd") == pytest.approx(
        [rates.sum(1).mean(), rates.min(1).mean(), 16, 16], abs=5e-5
    )
    channel, samples = jo.load_channel(EXAMPLE), 10_000
    seen = jo.simulate_outage(jax.random.key(0), channel, beams, written["rates"], samples=samples)
    assert abs(seen.probability - 0.1).max() < 4.5 * np.sqrt(0.1 * 0.9 / samples)


def test_a_matlab_array_needs_its_axes_and_then_gives_the_same_design(run):
    estimate = np.load(EXAMPLE)["estimate"]
    scipy.io.savemat("H.mat", {"H": estimate.transpose(3, 4, 1, 2, 0)})
    flags = "--eps 0.1 --algorithm svd --baselines --snr-db 5 --k-factor 20"
    assert "--axes" in run(f"design H.mat {flags}", status=1)
    run(f"design H.mat {flags} --axes {AXES} --out beams.mat")
    run(f"design channels.npz {flags} --out beams.npz")
    expected = np.load("beams.npz")["rates"]
    np.testing.assert_allclose(scipy.io.loadmat("beams.mat")["rates"], expected, rtol=1e-12)


def test_flags_reach_the_algorithms_that_take_them(run, monkeypatch):
    calls = {}

    def record(channel, eps, algorithm, key, **options):
        calls[algorithm] = options | {"eps": eps.tolist(), "seed": jax.random.key_data(key)[-1]}
        return jo.design_beams(channel, 0.1, algorithm="svd")

    monkeypatch.setattr(designs, "design_beams", record)
    said = run(
        "design --example --eps 0.1,0.2,0.3 --streams 1,2,1 --method contour --terms 9 --seed 5 "
        "--power-control --objective max_min --starts 3 --rounds 4"
    )
    shared = {"eps": [[0.1] * 2, [0.2] * 2, [0.3] * 2], "streams": (1, 2, 1), "seed": 5}
    shared |= {"method": "contour", "terms": 9}
    own = {"power_control": True, "objective": "max_min", "starts": 3, "rounds": 4}
    own |= {"weights": None, "power": None}
    unset = {"power": None}
    assert list(calls) == ["joint", "robust_max_sinr", "max_sinr", "interference_alignment"]
    assert (calls["joint"], calls["max_sinr"]) == (shared | own, shared | unset)
    assert "did not align" not in said


def test_both_commands_say_when_alignment_fails(run):
    # Single antennas leave no room to align, unless the users do not hear each other.
    estimate = np.array([np.ones((2, 2)), np.eye(2)])[..., None, None]
    np.savez("siso.npz", estimate=estimate, noise_var=0.1, error_var=0)
    said = run("design siso.npz --eps 0.1 --algorithm interference_alignment --baselines")
    assert "did not align on 1 of 2 draws: leakage is up to 50%" in said
    said = run("sweep siso.npz --eps 0.1 --algorithms interference_alignment --out siso.nc")
    assert "did not align in 1 of its 2 designs" in said
    exact = np.log2(1 + 1 / 1.1) + np.log2(1 + 1 / 0.1)
    assert row(said, "interference_alignment")[1] == pytest.approx(exact, abs=5e-5)


def test_sweep_prints_the_means_and_paired_gains_of_its_file(run):
    said = run(f"{SWEEP} {RANDOM}")
    assert "Wrote out.nc" in said and "gain over svd" in said
    point = jo.load_sweep("out.nc").sel(snr_db=20, k_factor=10, eps=0.1)
    expected = [10, 0.1]
    for means in (jo.mean_interval(point.sum_rate), jo.paired_difference(point.sum_rate, "svd")):
        expected += [means.average[0].item(), (means.high - means.average)[0].item()]
    expected += [point.converged[0].sum().item(), 20]
    assert row(said, "max_sinr +20") == pytest.approx(expected, abs=5e-5)
    assert run(f"{SWEEP} {RANDOM}") == said.replace("Wrote out.nc", "out.nc was already finished.")
    assert "seed was 0 and is now 1" in run(f"{SWEEP} {RANDOM} --seed 1", status=1)


def test_sweep_supplies_the_variances_that_a_file_lacks(run):
    channel = jo.random_channel(jax.random.key(0), 2, 2, 2, snr_db=0, k_factor=1, draws=20)
    np.save("H.npy", 1e-7 * np.asarray(channel.estimate).transpose(3, 4, 1, 2, 0))
    said = run(f"{SWEEP} H.npy --axes {AXES} --snr-db -10 20 --k-factor 10")
    assert "noise_var: from the sweep's --snr-db" in said
    run(f"{SWEEP} {RANDOM} --out random.nc")
    rates = [jo.load_sweep(name).rate for name in ("out.nc", "random.nc")]
    np.testing.assert_allclose(*rates, rtol=1e-9)


def test_sweep_imports_a_function_that_is_named_and_shows_its_traceback(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_method.py").write_text(
        "import numpy as np\n"
        "import jaxoutage as jo\n"
        "def strongest(channel, eps):\n"
        "    left, _, right = np.linalg.svd(np.asarray(channel.estimate)[:, [0, 1], [0, 1]])\n"
        "    return jo.Beams(right.conj().swapaxes(-1, -2)[..., :1], left[..., :1])\n"
        "def broken(channel, eps):\n"
        "    raise ValueError('no luck')\n"
    )
    command = f"sweep {RANDOM} --beams --eps 0.1 --chunk 8 --no-progress --algorithms"
    assert "mine" in run(f"{command} mine=my_method:strongest svd --out out.nc")
    np.testing.assert_allclose(*jo.load_sweep("out.nc").rate, rtol=1e-9)
    said = run(f"{command} my_method:broken --out broken.nc", status=1)
    assert 'my_method.py", line 7' in said and "algorithm 'my_method:broken'" in said
    del sys.modules["my_method"]


def test_downlink_flags_reach_the_sweep_and_its_table_is_of_draws_that_all_solve(run, monkeypatch):
    calls, results = [], jo.load_sweep("powers.nc")
    monkeypatch.setattr(
        "jaxoutage._cli.commands.sweep.sweep", lambda **given: calls.append(given) or results
    )
    said = run(
        "sweep --serving 0,1,1 --rx 1 --tx 2,4 --path-loss-db 0,9 9,0 7,1 --no-normalize --draws 8 "
        "--signal true --rate 1 2 --eps 0.1,0.2,0.3 0.1 --noise-var 0.1 --error-var 0 0.02 "
        "--power 4,5 --out out.nc"
    )
    expected = {"users": 3, "serving": (0, 1, 1), "tx_antennas": (2, 4), "normalize": False}
    expected |= {"path_loss_db": [[0, 9], [9, 0], [7, 1]], "signal": "true", "power": (4, 5)}
    expected |= {"target_rate": [1, 2], "noise_var": [0.1], "error_var": [0, 0.02]}
    assert {name: calls[0][name] for name in expected} == expected
    np.testing.assert_array_equal(calls[0]["eps"], [[[0.1], [0.2], [0.3]], [[0.1]] * 3])

    power = results.total_power.sel(target_rate=1, error_var=0.02).squeeze().values
    common = np.isfinite(power).all(0)
    numbers = row(said, "joint +1 +0.1 +0.02 +0.1")
    assert numbers[:3] == [np.isfinite(power[0]).sum(), 8, common.sum()]
    mean = power[0, common].mean()
    high = scipy.stats.ttest_1samp(power[0, common], 0).confidence_interval().high
    expected = [10 * np.log10(mean), 10 / np.log(10) * (high - mean) / mean]
    assert numbers[3:5] == pytest.approx(expected, abs=5e-5)
    saving = 10 * np.log10(power[-1, common] / power[0, common])
    assert numbers[5] == pytest.approx(saving.mean(), abs=5e-5)
    assert "Signal: the true channel" in said


def test_a_rate_makes_joint_the_least_power_design_beside_a_base_stations_baselines(
    run, monkeypatch
):
    calls = {}

    def design(name, channel, *_, **given):
        calls[given.get("algorithm", name)] = given | {"channel": channel}
        ones, power = np.ones((2, 1)), np.array(2.0)
        beams, feasible = jo.Beams(np.ones((2, 3, 1)), ones[..., None]), np.array(True)
        return jo.Design(beams, ones, ones, power, feasible, power, power, power, feasible, "true")

    for name in ("minimize_power", "design_beams", "allocate_power"):
        monkeypatch.setattr(designs, name, functools.partial(design, name))
    monkeypatch.setattr(designs, "duality_beams", lambda _, rate, *__: calls.update(duality=rate))
    scipy.io.savemat("cell.mat", {"H": np.eye(2, 3) + 1j})
    said = run(
        "design cell.mat --axes rx_user,tx_antenna --signal true --noise-var 0.1 --error-var 0.01 "
        "--rate 1,2 --eps 0.1 --power 5 --starts 3"
    )
    joint = calls["minimize_power"]
    assert (joint["channel"].serving, joint["channel"].signal) == ((0, 0), "true")
    assert (joint["rate"].tolist(), joint["power"].tolist(), joint["starts"]) == (
        [[1], [2]],
        [5],
        3,
    )
    assert "power" not in calls["zero_forcing"] and calls["allocate_power"]["power"].tolist() == [5]
    assert calls["duality"].tolist() == [[1], [2]]
    assert row(said, "regularized_zero_forcing") == row(said, "duality") == [1, 1, 2, 3.01, 1, 1]


def test_design_replaces_only_a_design_file_unless_forced(run):
    command = "design --example --algorithm svd --baselines --out channels.npz"
    assert "is not a design file" in run(command, status=1)
    assert Path("channels.npz").read_bytes() == EXAMPLE.read_bytes()
    run(f"{command} --force")
    run(f"{command} --eps 0.2")
    assert np.load("channels.npz")["eps"] == 0.2


def test_ctrl_c_says_how_to_go_on(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxoutage._sweep.running.engine._compute", interrupt)
    assert "same command to resume" in run(f"{SWEEP} {RANDOM}", status=130)


@pytest.mark.parametrize(
    ("flags", "texts"),
    [
        ("powers.nc", ["Total transmit power (dB)", "error variance 0.02", "true signal"]),
        ("powers.nc --kind feasibility --sinr --error-var 0", ["Target SINR (dB)", "feasible"]),
        ("powers.nc --x error-var --rate 1 --baseline inverse", ["Power saved over inverse (dB)"]),
        ("results.nc", ["SNR (dB)", "K factor 10, ε = 0.1", "K factor 100, ε = 0.1", "max_sinr"]),
        (
            "results.nc --x k-factor --snr-db 10 --baseline svd",
            ["Gain over svd (bit/s/Hz)", "SNR 10 dB"],
        ),
        (
            "results.nc --kind distribution --algorithms svd",
            ["Share of draws", "SNR 20 dB, K factor 100"],
        ),
    ],
)
def test_plot_draws_a_labelled_panel_for_each_other_setting(run, flags, texts):
    run(f"plot --out figure.svg {flags}")
    picture = Path("figure.svg").read_text(encoding="utf-8")
    assert [text for text in texts if text not in picture] == []


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("design channels.npz", "such as --eps 0.1"),
        ("design channels.npz --eps 1", "eps must be"),
        ("design channels.npz --eps 0.1,0.2", "one number or 3"),
        ("design missing.npz --eps 0.1", "missing.npz"),
        ("design cut.npz --eps 0.1", "cut.npz"),
        ("design nan.npz --eps 0.1", "NaN"),
        ("design --example --streams 3", "above min(Nr, Nt) = 2"),
        ("design --example --error-var -1", "error_var must be finite and not negative"),
        ("design --example --algorithm svd --starts 2", "starts applies only to joint"),
        ("design --example --out beams.txt", ".npz or .mat"),
        ("design channels.npz --eps 0.1 --out channels.npz", "would replace the channel file"),
        ("design ~channels.npz --eps 0.1", "No such file"),
        ("design --example --out ~nobody-here/beams.npz", "no folder"),
        ("design channels.npz --eps 0.1 --snr-db 0 10", "use jaxoutage sweep"),
        ("design channels.npz --eps 0.1 --noise-var 1,2", "--noise-var must be one number or 3"),
        ("design --example --error-var 0.1,0.2", "--error-var must be one number or 3"),
        ("design --example --noise-var -94", "such as 0.1 or -94dBm"),
        ("design --example --rate -3", "an SINR target, such as 10dB"),
        ("design --example --eps 5", "such as 0.05 or 5%"),
        (f"{SWEEP} {RANDOM} --per-user --k-factor 1,2", "needs a channel file"),
        ("design --example --power 2", "--power-control"),
        ("design --example --rate 1 --objective max_min", "does not apply"),
        ("sweep channels.npz --eps 0.1 --out ./channels.npz", "is the input"),
        (f"{SWEEP} ~channels.npz", "No such file"),
        (f"{SWEEP} {RANDOM} --algorithms no_such_module:f", "PYTHONPATH"),
        (f"{SWEEP} {RANDOM} --algorithms math:pi", "not a function"),
        ("plot ~results.nc --out a.png", "no such file"),
        ("plot results.nc --out a.png --kind power", "has no total_power"),
        ("plot results.nc --out a.png --sinr", "only to --kind power or feasibility"),
        (f"{SWEEP} --users 2", "need --rx, --tx, --snr-db, --k-factor, --draws"),
        (f"{SWEEP} channels.npz --users 2", "leave out --users"),
        (f"{SWEEP} {RANDOM} --axes {AXES}", "leave out --axes"),
        (f"{SWEEP} {RANDOM} --processes 2", "give all three"),
        (f"sweep {RANDOM} --eps 0.1 --out results.nc", "other settings"),
        ("plot channels.npz --out a.png", "not a sweep's NetCDF file"),
        ("plot results.nc --out a.doc", ".png or .pdf or .svg"),
        ("plot results.nc --out a.png --snr-db 5", "It has: 0.0 10.0 20.0"),
        ("plot results.nc --out a.png --x correlation", "--x must be one of"),
        ("plot results.nc --out a.png --baseline joint", "not 'joint'"),
    ],
)
def test_a_refusal_is_one_message_and_changes_no_file(run, command, message):
    Path("cut.npz").write_bytes(EXAMPLE.read_bytes()[:2000])
    np.savez("nan.npz", estimate=np.full((1, 1, 1, 1), np.nan), noise_var=1, error_var=1)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    said = run(command, status=1)
    assert said.startswith(f"jaxoutage {command.split()[0]}: ") and message in said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("command", ["design --example", f"{SWEEP} {RANDOM}"])
def test_the_jaxlib_that_miscomputes_is_refused_with_the_cure(run, monkeypatch, command):
    monkeypatch.setattr("jaxlib.__version__", "0.10.2")
    assert 'pip install "jax!=0.10.2"' in run(command, status=1)


def test_usage(run):
    assert run("--version") == f"jaxoutage {jo.__version__}\n"
    for command in ("design", "evaluate", "sweep", "plot"):
        assert "--out FILE" in run(f"{command} --help")
    assert "not a whole number" in run("design --example --streams two", status=2)
