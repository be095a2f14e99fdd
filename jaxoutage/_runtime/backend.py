"""The device that a call runs on, and the refusal of a jaxlib that miscomputes there."""

from typing import Any

import jax
import jaxlib

_WRONG_ON_CPU = "0.10.2"


class UnsoundBackendError(RuntimeError):
    """The installed jaxlib cannot be trusted on this device."""


def current_device() -> Any:
    """The device that `jax.default_device` names, or else JAX's first.

    The dispatch sets it to the device of the call while it traces, so kernels can size their work
    by it. JAX traces a function again when it changes.
    """
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def require_sound_backend(platform: str | None = None) -> None:
    """Refuse a jaxlib that miscomputes on `platform`, by default that of the current device.

    The package's requirements exclude that jaxlib, but a later `pip install` can bring it back.
    """
    is_unsound = jaxlib.__version__.startswith(_WRONG_ON_CPU)
    if is_unsound and (platform or current_device().platform) == "cpu":
        raise UnsoundBackendError(
            f"jaxlib {jaxlib.__version__} silently computes wrong numbers for large batches on a "
            f'CPU. Install another: pip install "jax!={_WRONG_ON_CPU}" "jaxlib!={_WRONG_ON_CPU}", '
            f'or for an NVIDIA GPU, pip install "jax[cuda13]!={_WRONG_ON_CPU}".'
        )
