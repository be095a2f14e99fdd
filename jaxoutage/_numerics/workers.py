"""Run tasks on other threads, while the caller's thread shows progress and listens for Ctrl-C."""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any, Self

# A call that is over sooner than this prints nothing.
_SILENT_SECONDS = 2.0
# A log file gets a line whenever the elapsed time has doubled, and at least this often.
_LONGEST_GAP_SECONDS = 300
_POLL_SECONDS = 0.1
_MOST_THREADS = 1024


class Progress:
    """Progress on standard error: a bar in a terminal or a notebook, and a few lines in a file.

    Args:
        label: what is being done. None shows nothing.
        total: how many steps there are.
        unit: the steps' name, such as "draws". If given, the count of steps is shown too.
        done: the steps that an earlier run has finished.
        stays: show it from the start, and leave it at the end. Otherwise only a long wait shows.
    """

    def __init__(
        self, label: str | None, total: int, *, unit: str = "", done: int = 0, stays: bool = False
    ) -> None:
        self._label, self._total, self._unit, self._stays = label, total, unit, stays
        self._start, self._first, self._done = time.monotonic(), done, done
        self._next_seconds, self._bar = 0 if stays else _SILENT_SECONDS, None
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._redraws = is_terminal or "ipykernel" in sys.modules

    def __enter__(self) -> Self:
        self.show(self._done)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._stays:
            self._next_seconds = 0
            self.show(self._done)
        if self._bar is not None:
            self._bar.close()

    def show(self, done: int) -> None:
        self._done, gone = done, time.monotonic() - self._start
        if not self._label or gone < self._next_seconds or sys.stderr is None:
            return
        from tqdm import tqdm

        text = f"{tqdm.format_interval(gone)} gone"
        if self._first < done < self._total:
            left = gone * (self._total - done) / (done - self._first)
            text += f", {tqdm.format_interval(left)} left"
        if self._unit:
            text = f"{done:,}/{self._total:,} {self._unit}, {text}"
        share = f"{100 * done // self._total:3}%" if self._total > 1 else ""
        if not self._redraws:
            print(f"{self._label}: {share and share.strip() + ', '}{text}", file=sys.stderr)
            self._next_seconds = gone + min(max(gone, 10), _LONGEST_GAP_SECONDS)
            return
        layout = f"{self._label}: {share and share + '|{bar}| '}{text}"
        if self._bar is None:
            self._bar = tqdm(total=self._total, initial=done, bar_format=layout, leave=self._stays)
        else:
            self._bar.n, self._bar.bar_format = done, layout
            self._bar.refresh()
        self._next_seconds = gone + 0.5


def run_all(task: Callable[[int], None], count: int, threads: int, label: str | None) -> None:
    """Call `task` on 0 to `count` − 1. After an error or Ctrl-C, no further task starts.

    XLA releases the interpreter's lock, so each thread can use a core. The threads are not
    daemons, because XLA crashes if the process ends while it is running.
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

    try:
        jobs = [start(work) for _ in range(min(threads, count))]
        wait(jobs, label, count, lambda: done)
    finally:
        stop.set()


def start(function: Callable[..., Any], *arguments: Any) -> futures.Future:
    """Begin a call on another thread."""
    try:
        return _pool(os.getpid()).submit(function, *arguments)
    except RuntimeError:  # once the main thread has ended, Python starts no more workers
        job: futures.Future = futures.Future()
        job.set_result(function(*arguments))
        return job


def wait(
    jobs: list[futures.Future], label: str | None, steps: int = 1, done: Callable[[], int] = int
) -> None:
    """Show how many `steps` are `done()` until the jobs have ended, or one of them raises."""
    waiting = set(jobs)
    with Progress(label, steps) as progress:
        while waiting:
            ended, waiting = futures.wait(waiting, _POLL_SECONDS, futures.FIRST_EXCEPTION)
            for job in ended:
                job.result()
            if waiting:
                progress.show(done())


@functools.cache
def _pool(process: int) -> "futures.ThreadPoolExecutor":
    """One pool for each process. Starting a thread takes as long as thousands of tails do."""
    return futures.ThreadPoolExecutor(_MOST_THREADS, "jaxoutage")
