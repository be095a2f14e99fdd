"""The two ways to compile a program, quickly or fully, and the options that each gives XLA.

Options only reach an outermost `jit`, so a call under the user's own `jit` gets none of these.
"""

from typing import Any

import jax
import jaxlib

# These passes fit each loop to its surroundings. Without them, code that a program uses twice gives
# the same kernels, which XLA compiles once. A design then has about 6% fewer to compile.
_LOOP_PASSES = (
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "small-while-loop-hoisting",
    "reshape-mover",
)
# Where each core has a block of its own, splitting a kernel among the cores only makes them wait.
_SPLITTING_PASS = ("cpu-parallel-task-assigner",)
# The oldest jaxlib that we allow removes optimisation barriers before it fuses, so every kernel
# that reads a sum computes it again. It also has a simpler code generator, which is twice as quick.
_IS_OLDEST = jaxlib.__version__ == "0.10.1"
_HARMFUL_PASSES = ("cse_barrier_expander", "reshape-mover") * _IS_OLDEST

_UNOPTIMIZED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_QUICKEST: dict[str, Any] = _UNOPTIMIZED | {
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": ",".join(_HARMFUL_PASSES + _LOOP_PASSES + _SPLITTING_PASS),
    **({"xla_cpu_use_fusion_emitters": False} if _IS_OLDEST else {}),
}
# By default, XLA splits the tuning of a program's GPU kernels among all hosts. A host that finds
# the program in its compilation cache does not tune, so the others would wait for it for ever.
SEVERAL_HOSTS = {"xla_gpu_shard_autotuning": False}


def fully(lowered: Any, platform: str, one_core: bool = False) -> Any:
    """Compile with optimisations, unless the user has set JAX's own switch against them.

    Set `one_core` if every core runs its own copy of the program.
    """
    if is_only_quick():
        return quickly(lowered, platform)
    skipped = _HARMFUL_PASSES * (platform == "cpu") + _SPLITTING_PASS * one_core
    return _compile(lowered, {"xla_disable_hlo_passes": ",".join(skipped)} if skipped else None)


def quickly(lowered: Any, platform: str) -> Any:
    return _compile(lowered, _QUICKEST if platform == "cpu" else _UNOPTIMIZED)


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
