"""One case of `waiting`, as a user's script in a new process. It times itself from its imports.

The imports are inside the functions, so that each case pays for its own libraries and no others.
Our cases save their draws in a file, from which the peers read the same ones.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

DRAWS = 16
EPS = 0.1

Times = dict[str, float]
_START = time.perf_counter()


def pairs(path: str) -> Times:
    """The README's three interfering pairs, and then other numbers of draws."""
    import numpy as np

    import jaxoutage as jo

    jo.configure()
    channel = _random_channel(DRAWS, 3, 2, 2)
    times = _first_and_each(lambda: jo.design_beams(channel, EPS))
    for name, counts in (("new counts", (17, 5, 23)), ("repeats", (DRAWS,) * 3)):
        times[name] = sum(
            _seconds(lambda n=n: jo.design_beams(_random_channel(n, 3, 2, 2), EPS)) for n in counts
        )
    start = jo.max_sinr(channel)
    variances = {"error_var": channel.error_var[:, 0, 0], "noise_var": channel.noise_var[:, 0]}
    np.savez(path, estimate=channel.estimate, tx=start.tx[..., 0], rx=start.rx[..., 0], **variances)
    return times


def slsqp(path: str) -> Times:
    """Table I on the draws of `pairs`. Its max-SINR starting beams are given to it for free."""
    import numpy as np

    from experiments.benchmark.slsqp import TableOne

    saved = np.load(path)
    draws = [saved[name] for name in ("estimate", "error_var", "noise_var", "tx", "rx")]
    return _one_at_a_time(
        lambda h, error, noise, *v: TableOne(h, error, noise, EPS).design(*v), draws
    )


def downlink(path: str) -> Times:
    """The README's base station with three antennas and three users."""
    import jax
    import numpy as np

    import jaxoutage as jo

    jo.configure()
    h = jax.random.normal(jax.random.key(0), (DRAWS, 3, 3), complex)
    cell = jo.Channel.downlink(h, noise_var=0.1, error_var=0.002)
    times = _first_and_each(lambda: jo.minimize_power(cell, rate=2, eps=EPS))
    covariance = np.asarray(cell.error_var)[..., None] * np.eye(3)
    np.savez(path, estimate=h, covariance=covariance, noise_var=cell.noise_var)
    return times


def cvxpy(path: str) -> Times:
    """The Bernstein bound on the draws of `downlink`."""
    import numpy as np

    from experiments.downlink.bernstein import least_power

    saved = np.load(path)
    draws = [saved[name] for name in ("estimate", "covariance", "noise_var")]
    return _one_at_a_time(lambda *draw: least_power(*draw, sinr=2**2 - 1, eps=EPS), draws)


def narrow(path: str) -> Times:
    return _draw_and_design(3, 2, 2)


def wide(path: str) -> Times:
    return _draw_and_design(4, 1, 64, correlation=0.5)


def _draw_and_design(*sizes: int, **options: float) -> Times:
    import jaxoutage as jo

    jo.configure()
    return {"first": _seconds(lambda: jo.design_beams(_random_channel(8, *sizes, **options), EPS))}


def _random_channel(draws: int, *sizes: int, **options: float) -> Any:
    import jax

    import jaxoutage as jo

    key = jax.random.key(0)
    return jo.random_channel(key, *sizes, snr_db=25, k_factor=100, draws=draws, **options)


def _first_and_each(design: Callable[[], Any]) -> Times:
    """The wait for the first answer, imports included, and what each further draw would add."""
    _seconds(design)
    first = time.perf_counter() - _START
    return {"first": first, "each": min(_seconds(design) for _ in range(3)) / DRAWS}


def _one_at_a_time(solve: Callable[..., Any], arrays: list[Any]) -> Times:
    """The same two times, for a peer that takes one draw of each array at a time."""
    imported = time.perf_counter()
    for draw in zip(*arrays, strict=True):
        solve(*draw)
    end = time.perf_counter()
    return {"first": end - _START, "each": (end - imported) / DRAWS}


def _seconds(call: Callable[[], Any]) -> float:
    import jax

    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


if __name__ == "__main__":
    cases = {case.__name__: case for case in (pairs, slsqp, downlink, cvxpy, narrow, wide)}
    print(json.dumps(cases[sys.argv[1]](sys.argv[2])))
