"""Work on other threads while the caller's shows progress and listens for Ctrl-C."""

import functools
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, Self

# A call that is over sooner than this prints nothing.
_SILENT_SECONDS = 2.0
_POLL_SECONDS = 0.1
_MOST_THREADS = 1024
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


class Progress:
    """A bar on standard error that appears only once the wait has become long."""

    def __init__(self, label: str | None, total: int) -> None:
        self._label, self._total, self._start = label, total, time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif self._label and time.monotonic() - self._start > _SILENT_SECONDS:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._label,
                total=self._total,
                initial=done,
                bar_format=_BAR if self._total > 1 else "{desc}: {elapsed} gone",
                leave=False,
                miniters=0,
                mininterval=1,  # a log file keeps every redraw
                smoothing=0,
            )


def run_all(task: Callable[[int], None], count: int, threads: int, label: str | None) -> None:
    """Call `task` on 0 to `count` − 1. After an error or Ctrl-C, no further one starts.

    XLA releases the interpreter's lock, so threads use as many cores. They are not daemons: XLA
    crashes if the process ends under it.
    """
    numbers, lock, stop = iter(range(count)), threading.Lock(), threading.Event()
    done = 0

    def work() -> None:
        nonlocal done
        while not stop.is_set():
            with lock:
                number = next(numbers, None)
            if number is None:
                return
            task(number)
            with lock:
                done += 1

    pool = _pool(os.getpid())
    try:
        with Progress(label, count) as progress:
            waiting = {pool.submit(work) for _ in range(min(threads, count))}
            while waiting:
                ended, waiting = futures.wait(waiting, _POLL_SECONDS, futures.FIRST_EXCEPTION)
                for worker in ended:
                    worker.result()
                if waiting:
                    progress.show(done)
    finally:
        stop.set()


@functools.cache
def _pool(process: int) -> futures.ThreadPoolExecutor:
    """Idle threads are used again: starting one takes as long as thousands of tails do."""
    return futures.ThreadPoolExecutor(_MOST_THREADS, "jaxoutage")
