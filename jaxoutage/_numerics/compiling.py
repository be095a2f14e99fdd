"""The two tiers of compiling, and what each asks of XLA. Options reach only an outermost `jit`."""

from typing import Any

import jax
import jaxlib

# Passes are skipped only where that is tested: a newer XLA may abort the process without them.
_IS_TUNED = jaxlib.__version__ == "0.10.1"
# The first drops our barriers before fusing, so that sums are recomputed in all that reads them.
# The second moves one reshape at a time, and has the whole program simplified after each.
_HARMFUL_PASSES = ("cse_barrier_expander", "reshape-mover")
# These take a fifth of a quick compile, and do not make a small block run any sooner.
_LOOP_PASSES = (
    "simplify-while-loops",
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "small-while-loop-hoisting",
)
# Where each core has a block of its own, splitting a kernel among the cores only makes them wait.
_SPLITTING_PASS = "cpu-parallel-task-assigner"

_UNOPTIMIZED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_QUICKEST: dict[str, Any] = _UNOPTIMIZED | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": ",".join((*_HARMFUL_PASSES, *_LOOP_PASSES, _SPLITTING_PASS)),
}


def fully(lowered: Any, platform: str, one_core: bool = False) -> Any:
    """Optimised, unless the user has set JAX's own switch against that."""
    if is_only_quick():
        return quickly(lowered, platform)
    skipped = _HARMFUL_PASSES * (_IS_TUNED and platform == "cpu") + (_SPLITTING_PASS,) * one_core
    return _compile(lowered, {"xla_disable_hlo_passes": ",".join(skipped)} if skipped else None)


def quickly(lowered: Any, platform: str) -> Any:
    return _compile(lowered, _QUICKEST if _IS_TUNED and platform == "cpu" else _UNOPTIMIZED)


def is_only_quick() -> bool:
    return jax.config.values["jax_disable_most_optimizations"]


def _compile(lowered: Any, options: dict[str, Any] | None) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "compile option" not in str(error):
            raise
    return lowered.compile()
