"""The two tiers of compiling, quick and optimised, and the options that each gives XLA.

Options only reach an outermost `jit`, so a call under the user's own `jit` gets none of these.
"""

from typing import Any

import jax
import jaxlib

# Passes are skipped only where that is tested: a newer XLA may abort the process without them.
_IS_TUNED = jaxlib.__version__ == "0.10.1"
# XLA passes to skip. The first removes optimisation barriers before fusion, so every kernel that
# reads a sum recomputes it. The second is slow: it simplifies the whole program again after each
# reshape that it moves.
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
# By default, XLA splits the tuning of a program's GPU kernels among all hosts. A host that finds
# the program in its compilation cache does not tune, so the others would wait for it for ever.
SEVERAL_HOSTS = {"xla_gpu_shard_autotuning": False}


def fully(lowered: Any, platform: str, one_core: bool = False, sooner: bool = False) -> Any:
    """Compile with optimisations, unless the user has set JAX's own switch against them.

    Set `one_core` if every core runs its own copy of the program, so that kernels stay on one
    thread. Set `sooner` if the program has no quick build, so that the first answer waits for this
    compile. It then compiles in two thirds of the time, and runs a tenth slower.
    """
    if is_only_quick():
        return quickly(lowered, platform)
    if sooner and _IS_TUNED and platform == "cpu":
        return _compile(lowered, _QUICKEST | {"xla_backend_optimization_level": 2})
    skipped = _HARMFUL_PASSES * (_IS_TUNED and platform == "cpu") + (_SPLITTING_PASS,) * one_core
    return _compile(lowered, {"xla_disable_hlo_passes": ",".join(skipped)} if skipped else None)


def quickly(lowered: Any, platform: str) -> Any:
    return _compile(lowered, _QUICKEST if _IS_TUNED and platform == "cpu" else _UNOPTIMIZED)


def is_only_quick() -> bool:
    return jax.config.values["jax_disable_most_optimizations"]


def _compile(lowered: Any, options: dict[str, Any] | None) -> Any:
    if jax.process_count() > 1:
        options = (options or {}) | SEVERAL_HOSTS
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "compile option" not in str(error):
            raise
    return lowered.compile()
