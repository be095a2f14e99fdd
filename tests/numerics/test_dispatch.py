"""How calls are compiled and run: in blocks, on threads, with progress, and to the same numbers."""

import os
import signal
import sys
import threading
import time

import jax
import numpy as np
import pytest
from problems import no_compilation, optimized

import jaxoutage as jo
from jaxoutage._numerics import compiling, dispatch, stages, workers
from jaxoutage._numerics.schedule import Cost, Schedule

DESIGN = Cost(draw_seconds=1e-3, compile_seconds=15, block=1000)


def example(draws):
    channel = jo.random_channel(jax.random.key(0), 3, 2, 2, snr_db=20, k_factor=30, draws=draws)
    beams = jo.max_sinr(channel)
    rates = jo.outage_rate(channel, beams, 0.1)
    return channel, beams, rates, jo.outage_probability(channel, beams, rates)


def test_a_new_number_of_draws_compiles_nothing_and_moves_no_draw():
    first = example(16)
    for draws in (17, 5, 23):
        with no_compilation():
            again = example(draws)
        np.testing.assert_allclose(np.asarray(again[2])[:5], np.asarray(first[2])[:5], rtol=1e-9)


@pytest.mark.slow
def test_blocks_tiers_and_traces_give_the_same_numbers(monkeypatch):
    channel, beams, rates, _ = example(150)
    options, compile_ = [], compiling._compile
    monkeypatch.setattr(compiling, "_compile", lambda *a: options.append(a[1]) or compile_(*a))
    with optimized():
        np.testing.assert_allclose(jo.outage_rate(channel, beams, 0.1), rates, rtol=1e-11)
    assert len(options) == 1 and "xla_backend_optimization_level" not in (options[0] or {})
    np.testing.assert_allclose(jax.jit(jo.outage_rate)(channel, beams, 0.1), rates, rtol=1e-11)
    mapped = jax.vmap(lambda c, b: jo.outage_rate(c, b, 0.1))(channel[:4], beams[:4])
    np.testing.assert_allclose(mapped, rates[:4], rtol=1e-11)


def test_batch_axes_broadcast_across_blocks():
    channel, beams, *_ = example(150)
    eps = np.array([0.3, 0.1, 0.01])
    together = jo.outage_rate(channel, beams, eps[:, None, None, None])
    apart = [jo.outage_rate(channel, beams, one) for one in eps]
    np.testing.assert_allclose(together, apart, rtol=1e-11)


def test_a_small_job_compiles_quickly_and_a_large_one_fully():
    schedule = Schedule(DESIGN, cores=2, accelerator=False)
    assert not schedule.first(16).optimized and schedule.first(100_000).optimized
    assert Schedule(DESIGN, cores=1, accelerator=True).first(16).optimized


def test_a_short_queue_compiles_quickly_and_a_long_one_fully():
    schedule = Schedule(Cost(2e-3, 10, block=256, slots=8), cores=2, accelerator=False)
    assert not schedule.first(64).optimized and schedule.first(10_000).optimized


def test_a_repeated_job_is_promoted_once_it_has_lost_what_the_compile_costs():
    schedule = Schedule(DESIGN, cores=2, accelerator=False)
    quick, best = schedule.first(100), schedule.fastest(100)
    build, lost, calls = quick, 0.0, 0
    while build == quick:
        (build, lost), calls = schedule.next(100, {quick}, lost), calls + 1
    each = schedule.run_seconds(quick, 100) - schedule.run_seconds(best, 100)
    assert build == best and (calls - 1) * each < DESIGN.compile_seconds <= calls * each


def three_parts(x, key):
    """Its stages hand on a key, a weak type and an argument, and share a constant."""
    table = np.arange(3.0)
    noise, half = jax.random.fold_in(key, 1), jax.numpy.sqrt(0.25)
    y = jax.lax.fori_loop(0, 4, lambda _, y: jax.numpy.sin(y) * half + table.sum() * y / 7, x + 1)
    return {"y": y * half + jax.random.normal(noise) + (x[:, None] * table).sum(1), "x": x}


def test_a_program_that_is_compiled_in_stages_gives_the_same_results(monkeypatch):
    monkeypatch.setattr(stages, "_FEWEST_OPERATIONS", 0)
    x, key = np.arange(40.0), jax.random.key(3)
    assert len(stages.split(jax.make_jaxpr(three_parts)(x, key))) == 2
    found = dispatch.run(
        three_parts, {"x": dispatch.PerDraw(x, (40,))}, DESIGN, shared={"key": key}
    )
    np.testing.assert_allclose(found["y"], jax.jit(three_parts)(x, key)["y"], rtol=1e-14)
    np.testing.assert_array_equal(found["x"], x)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    for options in ("_QUICKEST", "_UNOPTIMIZED"):
        monkeypatch.setattr(compiling, options, {"xla_no_such_option": 1})
    found = dispatch.run(double, {"x": dispatch.PerDraw(np.arange(5.0), (5,))}, DESIGN)
    np.testing.assert_array_equal(found, [0, 2, 4, 6, 8])


def noisy(x):
    key = jax.random.key(0)
    return x + jax.random.normal(key) + jax.random.uniform(key)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_random_seed_offset", 5),
        ("jax_threefry_partitionable", False),
        ("jax_random_normal_mode", "high"),
        ("jax_legacy_random_uniform", not jax.config.values.get("jax_legacy_random_uniform")),
    ],
)
def test_a_setting_that_changes_the_draws_gets_a_program_of_its_own(name, value):
    if name not in jax.config.values:
        pytest.skip("this JAX has no such setting")
    arguments, before = {"x": dispatch.PerDraw(np.zeros(1), (1,))}, jax.config.values[name]
    usual = dispatch.run(noisy, arguments, DESIGN)
    jax.config.update(name, value)
    try:
        found, expected = dispatch.run(noisy, arguments, DESIGN), jax.jit(noisy)(np.zeros(1))
    finally:
        jax.config.update(name, before)
    assert found != usual
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_absurd_counts_are_refused_before_anything_is_compiled(monkeypatch):
    channel, beams, *_ = example(16)
    key, many = jax.random.key(0), dispatch.PerDraw(np.broadcast_to(0.0, 10**13), (10**13,))
    monkeypatch.setattr(compiling, "_compile", None)
    for name, call in [
        ("starts", lambda: jo.design_beams(channel, 0.1, starts=10**9)),
        ("starts", lambda: jo.minimize_power(channel, 1, 0.1, starts=10**9)),
        ("rounds", lambda: jo.minimize_outage(channel, 1, rounds=10**12)),
        ("draws", lambda: jo.random_channel(key, 3, 2, 2, snr_db=0, k_factor=1, draws=10**12)),
        ("samples", lambda: jo.simulate_outage(key, channel, beams, 1, samples=10**16)),
        ("results", lambda: dispatch.run(double, {"x": many}, DESIGN)),
    ]:
        with pytest.raises(ValueError, match=f"{name} is [0-9,]+, which"):
            call()


def double(x):
    return 2 * x


def test_an_input_that_was_placed_keeps_its_device():
    channel, beams, *_ = example(16)
    device = jax.devices()[-1]
    rates = jo.outage_rate(jax.device_put(channel, device), beams, 0.1)
    assert rates.committed and rates.devices() == {device}


def test_tasks_run_side_by_side():
    meeting = threading.Barrier(2, timeout=60)
    met = []
    workers.run_all(lambda number: met.append((meeting.wait(), number)), 4, 2, None)
    assert sorted(number for _, number in met) == [0, 1, 2, 3]


def test_only_a_long_call_shows_progress_and_only_if_wanted(monkeypatch, capsys):
    workers.run_all(lambda _: None, 3, 2, "Designing")
    assert not capsys.readouterr().err
    monkeypatch.setattr(workers, "_SILENT_SECONDS", 0)
    workers.run_all(lambda _: time.sleep(0.2), 3, 2, "Designing")
    assert "Designing" in capsys.readouterr().err
    channel = example(600)[0]
    monkeypatch.setattr(workers, "_POLL_SECONDS", 1e-4)
    capsys.readouterr()
    jo.max_sinr(channel, progress=False)
    assert not capsys.readouterr().err
    jo.max_sinr(channel)
    assert "Designing" in capsys.readouterr().err


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_log_file_gets_a_few_whole_lines_and_a_terminal_a_bar(monkeypatch, capsys, is_terminal):
    now = [0.0]
    monkeypatch.setattr(workers.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with workers.Progress("Sweep", 100, unit="designs", stays=True) as progress:
        for now[0] in range(600):
            progress.show((now[0] + 1) // 6)
    text = capsys.readouterr().err
    assert "?" not in text and ("\r" in text) == is_terminal and "100/100 designs" in text
    if not is_terminal:
        assert len(text.splitlines()) < 10
        assert "Sweep: 13%, 13/100 designs, 01:20 gone, 08:55 left" in text.splitlines()


def test_ctrl_c_starts_no_further_block():
    started, interrupted = [], threading.Event()

    def task(number):
        started.append(number)
        if number == 2:
            os.kill(os.getpid(), signal.SIGINT)
            interrupted.wait(60)

    # A shell makes its background jobs ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        workers.run_all(task, 1000, 1, None)
    signal.signal(signal.SIGINT, before)
    interrupted.set()
    time.sleep(0.1)
    assert started == [0, 1, 2]
