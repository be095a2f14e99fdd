"""`configure`, the compilation cache, the machine's limits, and the refusal of a bad jaxlib."""

import os
import subprocess
import sys
import zlib

import jaxlib
import pytest

from jaxoutage import _runtime
from jaxoutage._runtime import blas, cache, machine


@pytest.fixture
def python(tmp_path, request):
    """Run a script in a new process with its own cache. It must not warn."""
    inherited = {name: v for name, v in os.environ.items() if not name.startswith(("JAX", "XLA"))}
    inherited |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": str(request.config.rootpath)}

    def python(script, **environment):
        done = subprocess.run(
            [sys.executable, "-W", "error::UserWarning", "-c", script],
            env=inherited | {"JAX_PLATFORMS": "cpu"} | environment,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()

    return python


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_a_cut_entry_is_replaced(python, tmp_path):
    script = """
import jax, jaxoutage as jo
jo.configure()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
tail = jo.quadform.sf(1.0, [1.0], [0.0])
jo.configure()
print(sum(event.endswith("cache_misses") for event in events), tail.dtype, jax.device_count())
print(f"{tail:.12f}")
"""
    compiled, *setup = python(script)
    assert int(compiled) > 0 and setup == ["float64", str(machine.cores()), "0.367879441171"]
    assert python(script) == ["0", *setup]
    entry = max((tmp_path / "jaxoutage").glob("*-cache"), key=os.path.getsize)
    os.truncate(entry, entry.stat().st_size // 2)
    assert python(script)[0] == "1"
    assert cache._is_whole(entry.read_bytes())


@pytest.mark.slow
def test_a_patched_function_never_leaves_its_numbers_to_a_clean_process(python):
    script = """
import functools, os, jaxoutage as jo
from jaxoutage._numerics import checks
jo.configure()
if os.environ.get("PATCH"):
    original = checks.nan_unless
    checks.nan_unless = functools.wraps(original)(lambda *both: 2 * original(*both))
print(f"{jo.quadform.sf(1.0, [1.0], [0.0]):.4f}")
"""
    assert python(script, PATCH="1") + python(script) == ["0.7358", "0.3679"]


@pytest.mark.slow
def test_a_call_works_in_a_thread_that_outlives_the_main_one(python):
    script = """
import threading, jaxoutage as jo
sf = jo.quadform.sf
def late():
    threading.main_thread().join()
    print(f"{sf([1.0] * 50_000, [1.0], [0.0])[-1]:.4f}")
threading.Thread(target=late).start()
"""
    assert python(script) == ["0.3679"]


def test_configure_says_when_it_is_too_late_and_keeps_the_users_choices(python, tmp_path):
    script = """
import warnings, jax, jaxoutage as jo
jax.numpy.ones(1)
with warnings.catch_warnings(record=True) as caught:
    jo.configure()
print(jax.device_count(), jax.numpy.ones(1).dtype, *(warning.message for warning in caught))
"""
    said = " ".join(python(script, JAX_NUM_CPU_DEVICES="3", JAX_ENABLE_COMPILATION_CACHE="false"))
    assert said.startswith("3 float64 jaxoutage.configure() came too late")
    assert "float32" in said and "cores" not in said
    assert not list(tmp_path.iterdir())


def test_configure_keeps_a_least_compile_time_and_hides_xlas_log_only_while_loading(python):
    script = """
import logging, jax, jaxoutage as jo
from jaxoutage._runtime import xla_log
jax.config.update("jax_persistent_cache_min_compile_time_secs", 5)
levels, set_level = [], xla_log._set_xla_log_level
xla_log._set_xla_log_level = lambda level: levels.append(level) or set_level(level)
xla_log.logs_false_errors = lambda: True
logging.getLogger("jax").setLevel(logging.INFO)
loggers = [logging.getLogger(name) for name in ("jax", "jaxlib")]
before = [(logger.level, list(logger.handlers)) for logger in loggers]
jo.configure()
assert not levels
jax.jit(jax.lax.sin)(1.0)
print(*levels, before == [(logger.level, logger.handlers) for logger in loggers])
print(jax.config.jax_persistent_cache_min_compile_time_secs)
"""
    assert python(script) == ["CRITICAL", "WARNING", "True", "5"]


def test_a_full_cache_loses_the_entries_that_were_used_first(tmp_path):
    entries = [tmp_path / f"jit_f-{digit * 64}-cache" for digit in "012"]
    for entry, used in zip(entries, [30, 10, 20], strict=True):
        entry.write_bytes(bytes(100))
        os.utime(entry, (used, 0))
    cache.remove_oldest_entries(tmp_path, 250)
    assert [entry.exists() for entry in entries] == [True, False, True]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda x: x[:-1], lambda x: bytes(len(x))])
def test_only_damaged_entries_are_removed(tmp_path, damage):
    program = zlib.compress(b"a program")
    good, bad = (tmp_path / f"jit_f-{digit * 64}-cache" for digit in "01")
    notes = tmp_path / "notes-cache"
    good.write_bytes(program)
    bad.write_bytes(damage(program))
    notes.write_text("mine")
    cache.remove_damaged_entries(tmp_path)
    assert (good.exists(), bad.exists(), notes.exists()) == (True, False, True)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/step/memory.max": "max",
                "slurm/job/memory.max": "4096",
                "slurm/cpu.max": "250000 100000",
                "other/memory.max": "1",
            },
        ),
        (
            "5:cpu,cpuacct:/job\n4:memory:/slurm/job\n3:pids:/other",
            {
                "memory/slurm/job/memory.limit_in_bytes": "4096",
                "memory/other/memory.limit_in_bytes": "1",
                "cpu/job/cpu.cfs_quota_us": "300000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
        ),
        ("0::/not/mounted/here", {"memory.max": "4096", "cpu.max": "300000 100000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_limits_are_those_of_the_job(own, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.host_memory(), machine.cores()) == (4096, 3)


def test_blas_gets_its_threads_back_after_calls_that_overlap():
    def threads():
        return {lib["num_threads"] for lib in blas._libraries().select(user_api="blas").info()}

    with blas._libraries().limit(limits=2, user_api="blas"):
        before, first, second = threads(), blas.single_threaded_blas(), blas.single_threaded_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_the_jaxlib_that_miscomputes_is_refused_on_a_cpu_only(monkeypatch):
    _runtime.require_sound_backend("cpu")
    monkeypatch.setattr(jaxlib, "__version__", "0.10.2")
    _runtime.require_sound_backend("gpu")
    with pytest.raises(RuntimeError, match=r'pip install "jax!=0\.10\.2" "jaxlib!=0\.10\.2"'):
        _runtime.require_sound_backend("cpu")
