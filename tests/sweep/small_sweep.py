"""One small sweep that the tests vary. They keep its sizes and chunk, and so share its programs."""

import functools
from pathlib import Path

import jax
import pytest

import jaxoutage as jo
from jaxoutage._sweep.storing.journal import Journal

SAMPLE = Path(__file__).parent / "samples" / "sweep_v1.nc"
LEAST_POWER_SAMPLE = SAMPLE.with_name("sweep_v2.nc")
SMALL = {
    "users": 2,
    "rx_antennas": 2,
    "tx_antennas": 2,
    "snr_db": [0, 10, 20],
    "k_factor": [10, 100],
    "eps": 0.1,
    "algorithms": ["max_sinr", "svd"],
    "draws": 20,
    "seed": 7,
    "beams": True,
    "chunk": 8,
    "progress": False,
}


def small(channel=None, **changes):
    sizes = {} if channel is None else dict.fromkeys(("users", "rx_antennas", "tx_antennas"))
    return jo.sweep(channel, **SMALL | {"devices": jax.devices()[:1]} | sizes | changes)


@functools.cache
def unbroken():
    return small()


def interrupt(out, after, run=small, **changes):
    append, left = Journal.append, iter(range(after))

    def append_or_stop(*args):
        if next(left, None) is None:
            raise KeyboardInterrupt
        append(*args)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "append", append_or_stop)
        run(out=out, **changes)


def channel_at(snr_db, k_factor, **more):
    key = jax.random.key(SMALL["seed"])
    return jo.random_channel(key, 2, 2, 2, snr_db=snr_db, k_factor=k_factor, draws=20, **more)


def beams_of(results):
    return jo.Beams(results.tx.values, results.rx.values)
