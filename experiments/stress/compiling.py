"""Programs that run once, compiled as the library would compile them."""

from collections.abc import Callable
from typing import Any

import jax

from jaxoutage._numerics import compiling


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    program = compiling.fully(jax.jit(function).lower(*arguments), jax.default_backend())
    return jax.device_get(program(*arguments))
