"""The flags with which a sweep joins the other processes of a job on several hosts."""

import argparse
import importlib.util
import os
from collections.abc import Callable

import jax

from jaxoutage._cli.flags.numbers import count

_BY_HAND = "give --coordinator HOST:PORT, --processes and --process-id"
# Set by MPICH, Intel MPI and Cray's launcher, and also by srun.
_MPI_RANKS = ("PMI_RANK", "PMIX_RANK", "PALS_RANKID")


def add_flags(add: Callable[..., None]) -> None:
    add("--distributed", "join the other tasks of srun or mpirun")
    add("--coordinator HOST:PORT", "or join by hand: the address of process 0")
    add("--processes N", "how many processes there are", count)
    add("--process-id I", "which of them this is, from 0", count)


def join(flags: argparse.Namespace) -> None:
    """Join the other processes if the flags ask for it. This must come before JAX's first array."""
    given = (flags.coordinator, flags.processes, flags.process_id)
    by_hand = given != (None, None, None)
    if not by_hand and not flags.distributed:
        return
    if by_hand and None in given:
        raise ValueError("--coordinator, --processes and --process-id go together: give all three.")
    if by_hand and not flags.coordinator.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, not {flags.coordinator}.")
    method = "deactivate" if by_hand else _detection_method()
    # A scheduler ends a job with SIGTERM. JAX's preemption service would catch it and go on.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(*given, cluster_detection_method=method)
    except (RuntimeError, ValueError) as error:
        cure = "" if by_hand else f" Outside srun or mpirun, {_BY_HAND}."
        raise ValueError(f"Cannot join the other processes: {error}{cure}") from None


def _detection_method() -> str | None:
    """How JAX should find the other processes. By itself it knows only srun and Open MPI 4."""
    if "OMPI_MCA_orte_hnp_uri" in os.environ or not _is_from_mpi_launcher():
        return None
    if importlib.util.find_spec("mpi4py") is None:
        raise ValueError(
            "With this MPI, --distributed needs mpi4py: pip install mpi4py. Or start the job with "
            f"srun, or {_BY_HAND}."
        )
    return "mpi4py"


def _is_from_mpi_launcher() -> bool:
    """Whether mpirun or the like started this process, rather than srun.

    Inside a Slurm job, mpirun starts one daemon on each node through srun. Slurm's variables are
    then set too, but they count those daemons and not the job's processes.
    """
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return True
    slurm_tasks = os.environ.get("SLURM_STEP_NUM_TASKS")
    if slurm_tasks is None:
        return any(name in os.environ for name in _MPI_RANKS)
    return os.environ.get("PMI_SIZE", slurm_tasks) != slurm_tasks
