"""Joining the other processes of a job."""

import argparse
import importlib.util
import os

import jax

from jaxoutage._cli.flags import numbers

_BY_HAND = "give --coordinator HOST:PORT, --processes and --process-id"
# Set by MPICH, Intel MPI and Cray's launcher, and also by srun.
_MPI_RANKS = ("PMI_RANK", "PMIX_RANK", "PALS_RANKID")


def add_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--distributed", action="store_true", help="join the other tasks of srun or mpirun")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand: the address of process 0")
    add("--processes", type=numbers.count, metavar="N", help="how many processes there are")
    add("--process-id", type=numbers.count, metavar="I", help="which this one is, from 0")


def join(flags: argparse.Namespace) -> None:
    """Join them if the flags ask for it. This must come before JAX's first array."""
    given = (flags.coordinator, flags.processes, flags.process_id)
    by_hand = given != (None, None, None)
    if not by_hand and not flags.distributed:
        return
    if by_hand and None in given:
        raise ValueError("--coordinator, --processes and --process-id go together: give all three.")
    if by_hand and not flags.coordinator.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT, not {flags.coordinator}.")
    method = "deactivate" if by_hand else _detection_method()
    # That service would take SIGTERM, with which a scheduler ends a job, and do nothing.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(*given, cluster_detection_method=method)
    except (RuntimeError, ValueError) as error:
        cure = "" if by_hand else f" Outside srun or mpirun, {_BY_HAND}."
        raise ValueError(f"Cannot join the other processes: {error}{cure}") from None


def _detection_method() -> str | None:
    """None leaves it to JAX, which knows srun and Open MPI up to 4, but no other MPI."""
    if "OMPI_MCA_orte_hnp_uri" in os.environ or not _is_from_mpi_launcher():
        return None
    if importlib.util.find_spec("mpi4py") is None:
        raise ValueError(
            "With this MPI, --distributed needs mpi4py: pip install mpi4py. Or start the job with "
            f"srun, or {_BY_HAND}."
        )
    return "mpi4py"


def _is_from_mpi_launcher() -> bool:
    """Inside a Slurm job, mpirun leaves Slurm's variables describing its helpers, one per node."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return True
    slurm_tasks = os.environ.get("SLURM_STEP_NUM_TASKS")
    if slurm_tasks is None:
        return any(name in os.environ for name in _MPI_RANKS)
    return os.environ.get("PMI_SIZE", slurm_tasks) != slurm_tasks
