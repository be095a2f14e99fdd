"""Compile the public calls for an A100 on a machine that has no GPU.

    pip install --no-deps jax-cuda13-plugin==V jax-cuda13-pjrt==V    # V is jaxlib's version
    python -m experiments.absent_gpu [CASE ...] [--command "design cell.mat --rate 2 --eps 0.1"]

Each case goes the way that a user's call does, after `configure()`, and must fail only when its
compiled program is to run. The table counts that program's kernels, and its loops of unknown
length: on a GPU, each turn of such a loop waits for the host.
"""

import argparse
import contextlib
import io
import re
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxoutage as jo
from experiments.benchmark.measure import table
from jaxoutage._cli import main as run_command

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_core: 167936
  shared_memory_per_block_optin: 166912
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000  l2_cache_size: 41943040  device_memory_size: 85100068864
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
"""
HEADINGS = [
    "Call",
    "Kernels",
    "Loops that wait for the host",
    "Serial scatters",
    "Memory",
    "Compiling",
]


def cases() -> dict[str, Callable[[], Any]]:
    key, draws = jax.random.key(0), 1000
    pairs = jo.random_channel(key, 3, 2, 2, snr_db=25, k_factor=100, draws=draws)
    beams = jo.Beams(*np.ones((2, 3, 2, 1)))
    cell = jo.Channel.downlink(np.asarray(pairs.estimate)[..., 0, 0], 0.1, 0.002)
    surface = {
        "direct": np.ones((draws, 2, 6), complex),
        "cascade": np.ones((draws, 2, 6, 6), complex),
    }
    start = {"W": np.ones((draws, 6, 2), complex), "phase": np.ones((draws, 6))}

    def reflected(x: dict, d: dict) -> tuple[Any, Any]:
        h = jo.Gaussian(d["direct"] + jnp.exp(1j * x["phase"]) @ d["cascade"], var=1e-14)
        sinr = (h @ x["W"]).sinr(np.arange(2), noise_var=1e-11)
        return jnp.sum(abs(x["W"]) ** 2), [sinr.ppf(0.05) / 3 - 1]

    def large(W: Any, h: Any) -> tuple[Any, Any]:
        gains = abs(h @ W) ** 2
        return jnp.sum(abs(W) ** 2), [2 * jnp.diag(gains) - gains.sum(1) - 1]

    def robust(x: dict, d: dict) -> tuple[Any, Any]:
        y, users = jo.Gaussian(d["direct"], var=0.1) @ x["W"], np.arange(2)
        worst = (jo.Ellipsoid(d["direct"], radius=0.1) @ x["W"]).sinr(users, noise_var=1).min()
        law, sampled = y.ratio([1, 0], 0.1, noise_var=1), abs(d["cascade"] @ x["W"]).ravel()
        means = law.ergodic_rate() + law.mean() + y.power()[::-1].expect(jnp.sqrt)
        return -means.sum(), [worst - 1, law.mixture(0).ppf(0.1), jo.empirical(sampled).ppf(0.5)]

    def gradient() -> Any:
        slopes = jax.jit(jax.grad(lambda b, c: jo.outage_probability(c, b, 1.0).sum()))
        return slopes.lower(beams, pairs).compile()(beams, pairs)

    return {
        "tails": lambda: jo.quadform.sf(np.ones(draws), [1, 0.6, 0.3], [1.5, 0.4, 0.5]),
        "outage": lambda: jo.outage_probability(pairs, beams, 1.0),
        "gradient": gradient,
        "alternating": lambda: jo.design_beams(pairs, 0.1, algorithm="alternating"),
        "joint": lambda: jo.design_beams(pairs, 0.1),
        "least_power": lambda: jo.minimize_power(cell, 2, 0.1),
        "surface": lambda: jo.minimize(reflected, start, surface),
        "one_32x128": lambda: jo.minimize(
            large, np.ones((1, 128, 32), complex), np.ones((1, 32, 128), complex)
        ),
        "robust": lambda: jo.minimize(robust, start, surface),
        "sweep": lambda: jo.sweep(pairs, eps=0.1, algorithms=["max_sinr"], progress=False),
        "command": lambda: run_command(["design", "--example"]),
    }


@contextlib.contextmanager
def on_an_a100() -> Iterator[list[Any]]:
    """Make it the default device, and collect each program compiled for it."""
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=A100)
    programs, cpu = [], jax.devices("cpu")[0]
    compile_, device_put = jax.stages.Lowered.compile, jax.device_put

    def recorded(*arguments: Any, **options: Any) -> Any:
        compiled = compile_(*arguments, **options)
        programs.append(compiled)
        return compiled

    def on_the_host(arrays: Any, device: Any = None) -> Any:
        with jax.default_device(cpu):  # no array can be put on a device that is not there
            return device_put(arrays, device)

    with (
        mock.patch.object(jax.stages.Lowered, "compile", recorded),
        mock.patch.object(jax, "device_put", on_the_host),
        jax.default_device(topology.devices[0]),
    ):
        yield programs


def row(name: str, call: Callable[[], Any]) -> list[str]:
    start = time.perf_counter()
    with on_an_a100() as programs, contextlib.redirect_stdout(io.StringIO()):
        try:
            call()
        except (AttributeError, jax.errors.JaxRuntimeError) as error:
            if not programs or not re.search("local_devices|compile-only client", str(error)):
                raise
        else:
            raise RuntimeError(f"{name} ended, or was refused, without trying to run on the A100.")
    text = "\n".join(program.as_text() for program in programs)
    if re.search(r'custom_call_target="[^"]*(lapack|callback)', text):
        raise RuntimeError(f"{name} was compiled with code that only runs on the host.")
    loops = re.findall(r" while\(.*", text)
    kernels = len(re.findall(r" (?:fusion|custom-call)\(", text))
    waiting = sum("known_trip_count" not in loop for loop in loops)
    serial = sum(bool(re.search(r'op_name="[^"]*scatter[^"/]*"', loop)) for loop in loops)
    memory = max(program.memory_analysis().temp_size_in_bytes for program in programs)
    costs = f"{memory / 1e6:,.0f} MB", f"{time.perf_counter() - start:.0f} s"
    return [name, *map(str, (kernels, waiting, serial)), *costs]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.absent_gpu")
    parser.add_argument("names", nargs="*", metavar="CASE", help="default: all")
    parser.add_argument("--command", action="append", default=[], help="a jaxoutage command line")
    arguments = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    # A cached program could not be loaded without its device, so every run has an empty cache.
    cache = tempfile.TemporaryDirectory()
    jax.config.update("jax_compilation_cache_dir", cache.name)
    jo.configure()
    known = cases()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no case is called {', '.join(unknown)}: choose from {', '.join(known)}")
    chosen = {name: known[name] for name in arguments.names or ([] if arguments.command else known)}
    chosen |= {line: lambda line=line: run_command(shlex.split(line)) for line in arguments.command}
    with cache:
        rows = [row(name, call) for name, call in chosen.items()]
    print(table(HEADINGS, rows))
    return int(any(cells[3] != "0" for cells in rows))


if __name__ == "__main__":
    sys.exit(main())
