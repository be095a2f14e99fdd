"""How `--distributed` finds the other processes. JAX's own joining is replaced by a mock."""

import argparse
import importlib.util
import os

import jax
import pytest

from jaxoutage._cli.flags import hosts


@pytest.fixture
def join(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))

    def join(environment, has_mpi4py=True):
        flags = argparse.Namespace(
            distributed=True, coordinator=None, processes=None, process_id=None
        )
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            patch.setattr(importlib.util, "find_spec", lambda _: has_mpi4py or None)
            hosts.join(flags)
        return calls

    return join


@pytest.mark.parametrize(
    ("environment", "method"),
    [
        ({}, None),
        ({"SLURM_STEP_NUM_TASKS": "8", "PMI_RANK": "1", "PMI_SIZE": "8"}, None),
        ({"OMPI_MCA_orte_hnp_uri": "a", "OMPI_COMM_WORLD_SIZE": "8"}, None),
        ({"OMPI_COMM_WORLD_SIZE": "8"}, "mpi4py"),
        ({"PMI_RANK": "1", "PMI_SIZE": "8"}, "mpi4py"),
        ({"SLURM_STEP_NUM_TASKS": "2", "PMI_RANK": "1", "PMI_SIZE": "8"}, "mpi4py"),
    ],
    ids=["none", "srun", "Open MPI 4", "Open MPI 5", "MPICH", "MPICH in a Slurm job"],
)
def test_launchers_that_jax_does_not_know_go_through_mpi4py(join, environment, method):
    assert join(environment) == [((None, None, None), {"cluster_detection_method": method})]


def test_a_missing_mpi4py_is_named(join):
    with pytest.raises(ValueError, match="pip install mpi4py"):
        join({"PMI_RANK": "0"}, has_mpi4py=False)
