"""The process-wide JAX settings that a command makes, and a library must not."""

import logging
import os
from contextlib import suppress
from pathlib import Path

import jax

_MOST_CPU_DEVICES = 8


def configure() -> None:
    """Turn on double precision, and keep compiled programs for the next run."""
    jax.config.update("jax_enable_x64", True)
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings["jax_compilation_cache_dir"] is None:
        with suppress(OSError, RuntimeError):  # with no home to write to, just compile each time
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxoutage"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it will be run
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.__version_info__ < (0, 12) and "JAX_LOGGING_LEVEL" not in os.environ:
        # Older XLA logs two long, false errors (+prefer-no-gather) for each program it loads.
        jax.config.update("jax_logging_level", "CRITICAL")
        logging.getLogger("jax").setLevel(logging.WARNING)  # keep "falling back to cpu"


def use_cores() -> None:
    """Make each core a CPU device, since one device runs loops over tiny arrays on one core."""
    is_chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if is_chosen or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(RuntimeError):  # the devices are already in use
        jax.config.update("jax_num_cpu_devices", min(cores or 1, _MOST_CPU_DEVICES))
