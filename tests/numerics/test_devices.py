"""Choices follow the device of the call, and the public calls compile for a GPU."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import jaxoutage as jo


def test_nothing_asks_for_the_default_backend():
    for path in Path(jo.__file__).parent.rglob("*.py"):
        assert "default_backend" not in path.read_text(encoding="utf-8"), path


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("jax_cuda13_plugin"), reason="no CUDA plugin")
def test_calls_reach_an_absent_a100_through_the_dispatch(tmp_path, monkeypatch, request):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    names = ["tails", "outage", "gradient", "sweep"]
    command = [sys.executable, "-m", "experiments.absent_gpu", *names]
    done = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines()[-len(names) :]]
    assert [row[0] for row in rows] == names and all(int(row[1]) > 10 for row in rows)
