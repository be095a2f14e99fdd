"""The process-wide settings that a command makes, and that a library makes only when asked."""

import os
import warnings

import jax

from jaxoutage._runtime import cache, machine

_DEVICES = "jax_num_cpu_devices"


def configure() -> None:
    """Set JAX up as the `jaxoutage` command does. Call it first, before any array is made.

    - Numbers are float64.
    - Compiled programs are kept in `~/.cache/jaxoutage`, so that the next process starts sooner.
      This call trims that folder to the gigabyte that was used last.
    - Each core becomes a CPU device, and a sweep shares its draws among them.

    What you have set for JAX's cache or number of devices stands, whether through `jax.config` or
    the environment. No backend is started, and calling it again does nothing.

    Warns:
        RuntimeWarning: JAX had already started, so that part of this came too late.
    """
    has_started, missed = _has_started(), []
    if has_started and not jax.enable_x64.value:
        missed.append("arrays and channels made so far have only float32's accuracy")
    jax.config.update("jax_enable_x64", True)
    cache.keep_programs()
    if not _are_devices_chosen():
        if not has_started:
            jax.config.update(_DEVICES, machine.cores())
        elif machine.cores() > 1 and jax.devices()[0].platform == "cpu":
            missed.append(f"sweeps will use one of the {machine.cores()} cores")
    if missed:
        warnings.warn(
            f"jaxoutage.configure() came too late, after JAX had started: {', and '.join(missed)}. "
            "Restart Python, and call it first.",
            RuntimeWarning,
            stacklevel=2,
        )


def _are_devices_chosen() -> bool:
    by_flag = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    return by_flag or jax.config.values[_DEVICES] > 0


def _has_started() -> bool:
    """JAX has no public way to ask this, but once started it refuses a new number of devices."""
    count = jax.config.values[_DEVICES]
    try:
        jax.config.update(_DEVICES, abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update(_DEVICES, count)
    return False
