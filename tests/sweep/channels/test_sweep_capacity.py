"""How a sweep fits its chunks and its compiling into the memory that there is."""

import jax
import numpy as np
import pytest
from small_sweep import small

from jaxoutage._sweep.channels import capacity, plan
from jaxoutage._sweep.running import cluster, engine


class Planned(Exception):
    pass


def default_chunk(**changes):
    def stop(planned, *_):
        raise Planned(planned.chunk)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Planned) as stopped:
        patch.setattr(engine, "run", stop)
        small(chunk=None, beams=False, **changes)
    return stopped.value.args[0]


def test_the_default_chunk_shrinks_to_fit_memory(monkeypatch):
    sizes = [default_chunk(draws=10_000), default_chunk(draws=100_000)]
    monkeypatch.setattr(capacity, "host_memory", lambda: 5e6)
    assert sizes[0] == sizes[1] > default_chunk(draws=10_000) > 0


def test_a_program_that_does_not_fit_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setattr(capacity, "host_memory", lambda: 5000)  # enough for the channels alone
    monkeypatch.setattr(engine, "_compute", lambda *_: pytest.fail("work began"))
    with pytest.raises(ValueError, match=r"8 draws needs at least .* kB .* a smaller chunk"):
        small(snr_db=0, k_factor=10, beams=False)


def test_32_users_on_256_antennas_fit_in_a_gigabyte(monkeypatch):
    monkeypatch.setattr(capacity, "host_memory", lambda: 1e9)
    cell = {"users": 32, "rx_antennas": 1, "tx_antennas": 256, "serving": [0] * 32}
    assert 1 <= default_chunk(**cell, algorithms="joint") < 20


def test_a_small_job_compiles_one_program_at_a_time(monkeypatch):
    threads, run_all = [], plan.workers.run_all
    monkeypatch.setattr(plan.workers, "run_all", lambda *a: threads.append(a[2]) or run_all(*a))
    monkeypatch.setattr(plan, "cores", lambda: 64)
    for memory in (1e9, 5e9, np.inf):
        monkeypatch.setattr(plan, "host_memory", lambda memory=memory: memory)
        small(snr_db=0)
    assert threads == [1, 2, 4]


@pytest.mark.parametrize("spans_hosts", [False, True])
def test_hosts_do_not_share_the_tuning_of_gpu_kernels(spans_hosts):
    """A host that has the program in its cache would leave the others waiting."""
    devices = cluster.Cluster(jax.devices()[:1])
    devices.spans_hosts = spans_hosts
    program = devices.program(lambda rows, shared: rows + shared).lower(np.ones(2), 1.0)
    options = dict(program._lowering._compiler_options_kvs)
    assert options == ({"xla_gpu_shard_autotuning": False} if spans_hosts else {})
    np.testing.assert_array_equal(program.compile()(np.ones(2), 1.0), 2)
