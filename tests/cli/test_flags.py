"""Flags mean what people type."""

import pytest

from jaxoutage._cli import parser as commands
from jaxoutage._cli.flags import shared as flags


def parsed(text):
    return commands.parse(f"sweep --out a.nc {text}".split())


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
    ],
)
def test_a_setting_takes_lists_ranges_and_units(text, expected):
    assert list(flags.settings(parsed(text)).values()) == [expected]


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
    ],
)
def test_a_mistyped_value_is_explained(text, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        parsed(text)
    assert message in capsys.readouterr().err


def test_a_replaced_value_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="--draws is given more than once"):
        assert parsed("--draws 5 --draws 6").draws == 6
