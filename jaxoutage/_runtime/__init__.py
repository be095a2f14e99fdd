"""The process and its machine: JAX's global settings, the compilation cache, cores and memory."""

from jaxoutage._runtime.backend import UnsoundBackendError, current_device, require_sound_backend
from jaxoutage._runtime.blas import single_threaded_blas
from jaxoutage._runtime.debugging import own_settings
from jaxoutage._runtime.machine import cores, host_memory
from jaxoutage._runtime.settings import configure

__all__ = [
    "UnsoundBackendError",
    "configure",
    "cores",
    "current_device",
    "host_memory",
    "own_settings",
    "require_sound_backend",
    "single_threaded_blas",
]
