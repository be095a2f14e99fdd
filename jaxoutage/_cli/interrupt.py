"""End the process soon after Ctrl-C, whatever it is doing.

Python's own handling is not enough, for three reasons:

- KeyboardInterrupt raised while a native module such as jaxlib is being imported can crash it.
- KeyboardInterrupt may never arrive. Compiled code delays it, and the garbage collector drops it.
- A normal exit waits for XLA's compiler threads, or crashes while they run.

So the process ends with `os._exit`. That loses nothing, since every file survives even a kill.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from typing import Any

# How long the main thread gets to close its files and remove unfinished ones.
_GRACE_SECONDS = 0.4


@contextlib.contextmanager
def ending_on_ctrl_c(farewell: str, is_whole_process: bool) -> Iterator[None]:
    """After Ctrl-C, in this block or later, print `farewell` and end the process with 130."""
    is_main = is_whole_process and threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # for instance, a shell makes its background jobs ignore Ctrl-C
        return
    pressed, ending = threading.Event(), threading.RLock()
    reader, writer = socket.socketpair()

    def end(*_: Any) -> None:
        ending.acquire()  # never released, so that only one thread prints
        with contextlib.suppress(OSError):
            os.write(2, f"\n{farewell}\n".encode(errors="replace"))
        os._exit(130)

    def on_signal(_: int, frame: Any) -> None:
        callers = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
        if any("importlib._bootstrap" in caller for caller in callers):  # an import is under way
            end()
        pressed.set()
        sys.unraisablehook = lambda _: None  # if the exception is dropped, print no traceback
        raise KeyboardInterrupt

    def watch() -> None:
        while reader.recv(1)[0] != signal.SIGINT:
            pass
        time.sleep(_GRACE_SECONDS)
        end()

    # The number of each signal is written to this socket even while Python code cannot run.
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    signal.signal(signal.SIGINT, on_signal)
    threading.Thread(target=watch, name="jaxoutage Ctrl-C", daemon=True).start()
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, end)  # Python's shutdown must not be interrupted either
        if pressed.is_set():  # a library may have turned KeyboardInterrupt into any other error
            end()
