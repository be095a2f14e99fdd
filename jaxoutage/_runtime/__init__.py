"""The process and its machine: JAX's global settings, the compilation cache, cores and memory."""

# ruff: noqa: F401
from jaxoutage._runtime.backend import UnsoundBackendError, current_device, require_sound_backend
from jaxoutage._runtime.blas import single_threaded_blas
from jaxoutage._runtime.debugging import own_settings
from jaxoutage._runtime.machine import cores, host_memory
from jaxoutage._runtime.settings import configure
