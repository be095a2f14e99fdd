"""Hide a false error, which speaks of SIGILL, when a cached program is loaded."""

import functools
import logging
import os
import threading

import jax
import numpy as np


@functools.cache
def hide_errors_while_loading() -> None:
    """Hide XLA's log from when JAX asks the cache for a program until it has one."""
    loading: set[int] = set()
    lock = threading.Lock()

    def listen(event: str, *_: float, **__: object) -> None:
        is_start = event.endswith("compile_requests_use_cache")
        if is_start or event.endswith("backend_compile_duration"):
            with lock:
                (loading.add if is_start else loading.discard)(threading.get_ident())
                _set_xla_log_level("CRITICAL" if loading else "WARNING")

    jax.monitoring.register_event_listener(listen)
    jax.monitoring.register_event_duration_secs_listener(listen)


def logs_false_errors() -> bool:
    """Before JAX 0.12, on a CPU with AVX-512, XLA logs two long errors for each program it loads.

    They say that the CPU lacks +prefer-no-gather, which is a preference and not a feature.
    """
    features = " ".join(np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", []))
    return jax.__version_info__ < (0, 12) and ("AVX512" in features or "X86_V4" in features)


def _set_xla_log_level(level: str) -> None:
    is_chosen = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"  # JAX itself sets 1
    if is_chosen or jax.config.values["jax_logging_level"] not in (None, "NOTSET"):
        return
    levels = {name: logging.getLogger(name).level for name in ("jax", "jaxlib")}
    # This one setting covers both XLA's log and Python's. Unsetting it restores only Python's.
    jax.config.update("jax_logging_level", level)
    jax.config.update("jax_logging_level", None)
    for name, before in levels.items():
        logging.getLogger(name).setLevel(before)
