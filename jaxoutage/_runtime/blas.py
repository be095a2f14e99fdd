"""Keep BLAS from starting threads of its own while our programs occupy every core."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []  # one for each call in progress. The first holds the user's own setting


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Without this, LAPACK's idle threads spin, and a large cell takes many times as long."""
    with _lock:
        _limits.append(None if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401, since jaxlib calls the LAPACK that this loads
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
