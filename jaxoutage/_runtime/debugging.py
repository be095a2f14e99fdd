"""JAX's debugging switches, which are meant for the user's code and not for ours."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

_OWN_SETTINGS: list[tuple[Any, Any]] = [
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
]


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Suspend the checks that users turn on to debug their own code. It is also a decorator.

    Our kernels broadcast and promote on purpose, mark unfinished work with NaN and infinity, and
    move blocks of draws to the device themselves. A derivative or `vmap` rule needs this too,
    because JAX may apply the rule after the call that used it has returned.
    """
    with contextlib.ExitStack() as stack:
        for setting, value in _OWN_SETTINGS:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield stack.enter_context(jax.transfer_guard("allow"))
