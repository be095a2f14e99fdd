"""Flags mean what people type."""

import numpy as np
import pytest

from jaxoutage._cli.flags.shared import settings
from jaxoutage._cli.run import parse

pytestmark = pytest.mark.filterwarnings("error")


def parsed(text):
    return parse(f"sweep --out a.nc {text}".split())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("--snr-db 0:5:30", [0, 5, 10, 15, 20, 25, 30]),
        ("--snr-db -10:5:3", [-10, -5, 0]),
        ("--snr-db 30:-10:0", [30, 20, 10, 0]),
        ("--snr-db 1:3 10", [1, 2, 3, 10]),
        ("--snr-db 0,10,20", [0, 10, 20]),
        ("--snr-db -10,-5, 0", [-10, -5, 0]),
        ("--snr-db [0 10]", [0, 10]),
        ("--snr-db -1e1 -.5 3dB", [-10, -0.5, 3]),
        ("--snr-db=-1e1", [-10]),
        ("--snr-db 0 --snr-db 10 0", [0, 10]),
        ("--k-factor 20dB inf", [100, float("inf")]),
        ("--correlation -0.3:0.3:0.6", [-0.3, 0, 0.3, 0.6]),
        ("--eps 10% 7% 1e-3", [0.1, 0.07, 0.001]),
        ("--eps 1%,0.1 0.2", [(0.01, 0.1), 0.2]),
        ("--target-rate 0.5:0.5:1", [0.5, 1]),
        ("--snr-db 0:5:10,20 -5 dB", [0, 5, 10, 20, -5]),
        ("--eps 1%:3%", [0.01, 0.02, 0.03]),
        ("--eps -20dB", [0.01]),
        ("--error-var -20dB 1% 0", [0.01, 0]),
        ("--correlation -50%", [-0.5]),
    ],
)
def test_a_setting_takes_lists_ranges_and_units(text, expected):
    assert list(settings(parsed(text)).values()) == [expected]


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("--rate 10dB", "rate", [np.log2(11)]),
        ("--rate -10dB 2bit/s/Hz", "rate", [np.log2(1.1), 2]),
        ("--rate -10:10:10 dB", "rate", np.log2([1.1, 2, 11])),
        ("--rate 0dB,10dB,2", "rate", [(1, np.log2(11), 2)]),
        ("--noise-var -94dBm channels.mat", "noise_var", [10**-12.4]),
        ("--noise-var=-94dbm", "noise_var", [10**-12.4]),
        ("--noise-var −94 dBm", "noise_var", [10**-12.4]),
        ("--noise-var -124dBW -124dB 1e-3mW", "noise_var", [10**-12.4, 10**-12.4, 1e-6]),
        ("--noise-var -100dBm:10dB:-90dBm", "noise_var", [1e-13, 1e-12]),
        ("--noise-var -100:10:-90dBm", "noise_var", [1e-13, 1e-12]),
        ("--power 30dBm,-10dBm,500mW,2W,5uW,3", "power", [1, 1e-4, 0.5, 2, 5e-6, 3]),
        ("--power inf,30dBm", "power", [np.inf, 1]),
        ("--weights 30%,70%", "weights", [0.3, 0.7]),
        ("--path-loss-db -3,10dB 10,0", "path_loss_db", [[-3, 10], [10, 0]]),
    ],
)
def test_units_are_converted(text, name, expected):
    np.testing.assert_allclose(getattr(parsed(text), name), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("--draws 1e4", "draws", 10_000),
        ("--max-bytes 4G", "max_bytes", 4 * 1024**3),
        ("--max-bytes 1.5MB", "max_bytes", 1_500_000),
        ("--max-bytes 1e9", "max_bytes", 10**9),
        ("--snr-db 0 10 channels.npz", "channels", "channels.npz"),
        ("--algorithms svd --algorithms joint", "algorithms", ["svd", "joint"]),
        ("--path-loss-db 0,10 12,0", "path_loss_db", [[0, 10], [12, 0]]),
    ],
)
def test_other_values(text, name, expected):
    assert getattr(parsed(text), name) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("--snr-db 0:30:5:1", "is not a range"),
        ("--snr-db 0:0:5", "is not a range"),
        ("--snr-db 30:5:0", "is empty"),
        ("--snr-db 0:1e-9:5", "more than 10,000 values"),
        ("--eps 1:1:5%", "put % after every number"),
        ("--eps 0.1,0.1:0.2", "commas separate users"),
        ("--draws 1.5", "not a whole number"),
        ("--max-bytes lots", "is not a size"),
        ("--streams 1 2", "joined by commas"),
        ("--algorithms best", "module:function"),
        ("--rate 10dBm", "does not apply. Give a rate in bit/s/Hz, such as 2, or an SINR"),
        ("--rate 10%", "Give a rate in bit/s/Hz"),
        ("--rate 10Mbps", "Give a rate in bit/s/Hz"),
        ("--eps -20dBm", "Give a probability"),
        ("--snr-db 10%", "Give a ratio in dB"),
        ("--snr-db -94dBm", "set a power with --noise-var"),
        ("--noise-var -174dBm/Hz", "Give a power over the whole band"),
        ("--noise-var 10%", "Give a power"),
        ("--k-factor 20dBm", "Give a power ratio"),
        ("--k-factor 1%", "Give a power ratio"),
        ("--error-var -94dBm", "Give a power gain"),
        ("--correlation -3dB", "Give a number from -1 to 1"),
        ("--power 1MW", "Give a power"),
        ("--power 50%", "Give a power"),
        ("--weights 1W", "Give plain factors"),
        ("--path-loss-db 0,10%", "Give losses in dB"),
        ("--draws 200%", "not a whole number"),
        ("--seed 3dB", "not a whole number"),
        ("--max-bytes 50%", "is not a size"),
        ("--rate 0 5 10dB", "only the last number is in dB"),
        ("--power 20,23dBm", "only the last number is in dBm"),
        ("--noise-var [-94 -90] dBm", "only the last number is in dBm"),
        ("--noise-var 1mW:1:5dBm", "in one unit"),
    ],
)
def test_a_mistyped_value_is_explained(text, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        parsed(text)
    assert message in capsys.readouterr().err


def test_a_ratio_may_mix_plain_numbers_with_db_but_a_likely_slip_is_pointed_out():
    with pytest.warns(UserWarning, match="only the last number is in dB"):
        assert parsed("--k-factor 10 20dB").k_factor == [10, 100]


def test_a_replaced_value_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="--draws is given more than once"):
        assert parsed("--draws 5 --draws 6").draws == 6
