"""Which arguments reach which algorithm, and what a sweep refuses before it does any work."""

import sys

import numpy as np
import pytest
from small_sweep import channel_at, small

import jaxoutage as jo
from jaxoutage._sweep.channels import designs
from jaxoutage._sweep.channels.competitors import checked_competitors
from jaxoutage._sweep.channels.options import Options
from jaxoutage._sweep.running.cluster import Cluster


def test_options_go_only_to_the_algorithms_that_take_them():
    options = Options((1, 1), "contour", 9, True, "max_min", 3, 4)
    competitors = checked_competitors(["joint", "alternating", "wmmse"], least_power=False)
    assert [options.limited_to(competitor.takes) for competitor in competitors] == [
        options,
        Options((1, 1), "contour", 9, rounds=4),
        Options((1, 1), "contour", 9, power_control=True),
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eps": [0.1, 1]}, r"eps must be a probability.*eps\[1\] is 1"),
        ({"k_factor": -3}, "k_factor must be positive"),
        ({"snr_db": [0, np.nan]}, "snr_db must be a number"),
        ({"snr_db": [0, 0]}, "each only once"),
        ({"snr_db": []}, "one number or a list"),
        ({"snr_db": None}, "needs snr_db"),
        ({"correlation": 1.5}, "between -1 and 1"),
        ({"algorithms": ["best"]}, "algorithm must be one of"),
        ({"algorithms": None}, "algorithm must be one of"),
        ({"starts": 3}, "starts applies only to joint"),
        ({"streams": 3}, r"above min\(Nr, Nt\)"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"draws": None}, "Random draws need draws"),
        ({"seed": 2**32}, "seed must be below"),
        ({"chunk": 0}, "chunk must be at least 1"),
        ({"devices": 2}, "devices must list"),
        ({"draws": 2**31}, r"draws must be at most .* TB"),
        ({"draws": 10**9, "snr_db": 0, "k_factor": 1, "beams": False}, "draws must be at most"),
        ({"draws": 10**9, "out": "never.nc"}, "draws must be at most"),
        ({"draws": 10**8, "eps": np.linspace(0.1, 0.9, 99)}, r"would take .* TB.*out="),
        ({"draws": 10**9, "chunk": 10**9}, "GB of memory.*smaller chunk"),
        ({"users": 5000, "rx_antennas": 999, "tx_antennas": 999, "chunk": None}, "TB.*fewer users"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(changes, message, monkeypatch):
    monkeypatch.setattr(designs, "design_beams", lambda *_, **__: pytest.fail("work began"))
    with pytest.raises(ValueError, match=message):
        small(**changes)


def test_the_duality_beams_take_a_rate_only_if_there_is_a_target():
    for least_power in (False, True):
        for duality in checked_competitors(["duality", jo.duality_beams], least_power):
            assert ("rate" in duality.takes) == least_power and not duality.chooses_powers


def test_own_draws_refuse_sizes_and_more_draws_than_they_have():
    with pytest.raises(ValueError, match="leave out users"):
        small(channel_at(0, 1), users=2)
    with pytest.raises(ValueError, match="has only 20"):
        small(channel_at(0, 1), draws=21)


def test_without_the_extra_a_sweep_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"jaxoutage\[full\]"):
        small()


def test_hosts_with_different_settings_are_refused(monkeypatch):
    def two_hosts(_, action, *args):
        own = action(*args)
        return [own, own | {"draws": 22} if isinstance(own, dict) else own]

    monkeypatch.setattr(Cluster, "on_all", two_hosts)
    with pytest.raises(ValueError, match=r"Process 1 .* draws was 21 and is now 22"):
        small(draws=21)
