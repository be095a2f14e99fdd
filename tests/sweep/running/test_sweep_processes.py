"""Real processes: several devices, a kill, a second writer, and two hosts on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import xarray
from own_methods import python_wrapper, strongest, traceable_wrapper
from small_sweep import small

import jaxoutage as jo
from jaxoutage._sweep.storing.journal import Journal

COMMAND = (
    "-m jaxoutage sweep --users 2 --rx 2 --tx 2 --snr-db 0 20 --k-factor 10 --eps 0.1 "
    "--seed 7 --beams --chunk 6 --out results.nc"
)
pytestmark = pytest.mark.slow
SAME = {"snr_db": [0, 20], "k_factor": 10}


@pytest.fixture
def start(tmp_path, request):
    """Start the command in `tmp_path`. Whatever still runs at the end of the test is killed."""
    inherited = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    inherited.pop("JAX_COMPILATION_CACHE_DIR", None)
    inherited |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # compiling is most of these tests' time
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "PYTHONPATH": os.pathsep.join(map(str, [request.config.rootpath, request.path.parents[1]])),
    }
    with contextlib.ExitStack() as stack:

        def start(flags, **environment):
            process = subprocess.Popen(
                [sys.executable, *f"{COMMAND} --no-progress {flags}".split()],
                cwd=tmp_path,
                env=inherited | environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def start_hosts(start):
    def start_hosts(*flags):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        joining = f"--coordinator {address} --processes {len(flags)} --process-id"
        hosts = [
            start(f"{own} {joining} {number}", JAX_COORDINATOR_BIND_ADDRESS=address)
            for number, own in enumerate(flags)
        ]
        return [(*host.communicate(timeout=300), host.returncode) for host in hosts]

    return start_hosts


@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
def test_a_run_on_three_devices_is_killed_and_resumed_on_one(start, tmp_path, monkeypatch):
    same = SAME | {
        "draws": 300,
        "algorithms": {"traced": traceable_wrapper, "called": python_wrapper},
    }
    out, journal = tmp_path / "results.nc", tmp_path / "results.nc.partial"
    named = "traced=own_methods:traceable_wrapper called=own_methods:python_wrapper"
    process = start(f"--draws 300 --algorithms {named}", JAX_NUM_CPU_DEVICES="3")
    while not journal.exists() or journal.stat().st_size < 100_000:
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(OSError, match="Another sweep is writing"):
        small(**same, out=out)
    process.kill()
    process.wait()
    assert any((tmp_path / "cache" / "jaxoutage").glob("*judge_chunk*"))

    starts, append = [], Journal.append
    monkeypatch.setattr(Journal, "append", lambda *args: starts.append(args[2]) or append(*args))
    results, built_in = small(**same, out=out), small(**same | {"algorithms": "max_sinr"})
    for label in same["algorithms"]:
        found, expected = (
            results.sel(algorithm=label, drop=True),
            built_in.isel(algorithm=0, drop=True),
        )
        xarray.testing.assert_allclose(
            *(x.drop_vars("converged") for x in (found, expected)), rtol=1e-11, atol=1e-13
        )
    assert min(starts) > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache", "results.nc"]


def test_two_hosts_give_the_result_of_one_device(start_hosts, tmp_path):
    lead, other = start_hosts(*["--draws 21 --algorithms svd mine=own_methods:strongest"] * 2)
    assert (lead[2], other[2]) == (0, 0), (lead, other)
    assert "Wrote results.nc" in lead[0] and "Wrote" not in other[0]
    results = jo.load_sweep(tmp_path / "results.nc")
    expected = small(**SAME, draws=21, algorithms={"svd": "svd", "mine": strongest})
    xarray.testing.assert_allclose(results, expected, rtol=1e-11, atol=1e-13)
    assert results.attrs == expected.attrs


def test_sigterm_ends_a_process_that_has_joined_others(start_hosts):
    ((_, errors, status),) = start_hosts("--draws 6 --algorithms own_methods:terminated")
    assert status == -signal.SIGTERM, errors


def test_hosts_whose_functions_differ_are_refused(start_hosts):
    flags = [f"--draws 6 --algorithms mine=own_methods:{name}" for name in ("strongest", "weakest")]
    for _, errors, status in start_hosts(*flags):
        assert status == 1 and "different results for the same draw on different hosts" in errors


def test_a_refusal_on_the_lead_host_stops_the_other(start_hosts, tmp_path):
    (tmp_path / "results.nc").write_text("Chapter 1")
    for _, errors, status in start_hosts("--draws 21", "--draws 21"):
        assert status == 1
        assert "never overwrites" in errors and "Traceback" not in errors
