"""Which changes to a user's function a resumed sweep notices."""

import sys
import types

import pytest

from jaxoutage._sweep.planning.fingerprints import fingerprint, require_unchanged

HELPERS = "def step(x): return x / 11"
SOURCE = """
import functools, jax, numpy as np, sweep_helpers
GAIN, TABLE, LOG, UNUSED, calls = 2, np.array([3, 4]), [5], 6, 0

class Solver:
    def __init__(self, tolerance): self.tolerance = tolerance
    def __call__(self, x): return x * 7

def make(scale, solver):
    def design(channel, eps, rounds=8, *, starts):
        global calls
        calls += 1
        return np.sin(GAIN * scale), TABLE, LOG, solver(9), sweep_helpers.step, inner
    return design

@jax.jit
def inner(x): return x + 14

function = functools.partial(make(10, Solver(12)), starts=13)
"""


def digests(monkeypatch, old="", new=""):
    for name, source in [("sweep_helpers", HELPERS), ("sweep_method", SOURCE)]:
        module = types.ModuleType(name)
        monkeypatch.setitem(sys.modules, name, module)
        exec(source.replace(old, new), vars(module))
    return {"mine": fingerprint(module.function)}


@pytest.mark.parametrize("old", [*"24789", "10", "11", "12", "13", "14", "sin"])
def test_a_change_to_what_the_function_uses_is_refused(old, monkeypatch):
    changed = digests(monkeypatch, old, "cos" if old == "sin" else "99")
    with pytest.raises(ValueError, match="another version of the algorithm 'mine'"):
        require_unchanged(digests(monkeypatch), changed, "results.nc", "")


@pytest.mark.parametrize(("old", "new"), [("[5]", "[5, 5]"), ("6, 0", "6, 1")])
def test_a_change_to_a_log_or_a_counter_only_warns(old, new, monkeypatch):
    with pytest.warns(RuntimeWarning, match="'mine' uses a list, dict or set that has changed"):
        require_unchanged(digests(monkeypatch), digests(monkeypatch, old, new), "results.nc", "")


@pytest.mark.parametrize(("old", "new"), [("6", "99"), ("def make", "# A note\n\ndef make")])
def test_comments_and_unused_names_do_not_count(old, new, monkeypatch):
    assert digests(monkeypatch, old, new) == digests(monkeypatch)
