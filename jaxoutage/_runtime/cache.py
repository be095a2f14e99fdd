"""JAX's persistent compilation cache: where it is, what it keeps, and its repair."""

import functools
import importlib
import logging
import os
import threading
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"
_CHECKED = ".jaxoutage-checked"
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"
_MOST_BYTES = 2**30
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_JAX_LEAST_SECONDS = 1.0


def keep_programs() -> None:
    """Keep every compiled program for the next process, unless the user has chosen otherwise."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    folder, is_ours = settings["jax_compilation_cache_dir"], False
    if folder is None:
        folder, is_ours = _default_folder(), settings["jax_compilation_cache_max_size"] < 0
        jax.config.update("jax_compilation_cache_dir", folder)
    if not folder:
        return
    with suppress(OSError):
        if is_ours:
            remove_oldest_entries(Path(folder), _MOST_BYTES)
        remove_damaged_entries(Path(folder))
    if _LEAST_SECONDS.upper() not in os.environ and settings[_LEAST_SECONDS] == _JAX_LEAST_SECONDS:
        jax.config.update(_LEAST_SECONDS, 0)
    if _logs_false_errors():
        hide_errors_while_loading()


def remove_oldest_entries(folder: Path, most_bytes: int) -> None:
    """Keep only the entries that were used last.

    JAX's own limit takes a file lock for every read, which many jobs on one network home
    directory would queue for, and it fails on entries that were written without it.
    """
    entries = []
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError):  # another process may be here too
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            entry.unlink(missing_ok=True)


def remove_damaged_entries(folder: Path) -> None:
    """Remove entries that were cut short when a process was killed. JAX would never replace them.

    Each entry is read only once: a list beside them holds the size and time of those found whole.
    """
    listing, checked, whole = folder / _CHECKED, set(), set()
    with suppress(OSError):
        checked = set(listing.read_bytes().splitlines())
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError):  # another process may be here too
            status = entry.stat()
            line = os.fsencode(f"{entry.name} {status.st_size} {status.st_mtime_ns}")
            if line in checked or _is_whole(entry.read_bytes()):
                whole.add(line)
            else:
                entry.unlink()
    if whole != checked:
        listing.write_bytes(b"\n".join(whole))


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


def _logs_false_errors() -> bool:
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


def _default_folder() -> str | None:
    with suppress(OSError, RuntimeError):  # with no home to write to, just compile each time
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxoutage"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it will be run
        if os.access(folder, os.W_OK):
            return str(folder)
    return None


def _is_whole(entry: bytes) -> bool:
    """Whether an entry decompresses. JAX uses Zstandard where it is installed, and else zlib."""
    is_zstandard = entry.startswith(_ZSTANDARD_MAGIC)
    for name in ("compression.zstd", "zstandard") if is_zstandard else ("zlib",):
        try:
            importlib.import_module(name).decompress(entry)
        except ImportError:
            continue
        except Exception:  # each library has an error of its own
            return False
        return True
    return True  # another Python wrote it, and this one will never ask for it
