"""JAX's persistent compilation cache: where it is, what it keeps, and its repair."""

import importlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import jax

from jaxoutage._runtime import xla_log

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
    if xla_log.logs_false_errors():
        xla_log.hide_errors_while_loading()


def remove_oldest_entries(folder: Path, most_bytes: int) -> None:
    """Keep only the entries that were used last.

    JAX's own limit takes a file lock for every read, which many jobs on one network home
    directory would queue for, and it fails on entries that were written without it.
    """
    for entry, status in sorted(_entries(folder), key=lambda e: -max(e[1].st_atime, e[1].st_mtime)):
        most_bytes -= status.st_size
        if most_bytes < 0:
            entry.unlink(missing_ok=True)


def remove_damaged_entries(folder: Path) -> None:
    """Remove the entries, of those written since the last check, that a killed process cut short.

    JAX never replaces such an entry, so every later process would warn and compile again.
    """
    stamp = folder / _CHECKED
    last = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    for entry, status in _entries(folder):
        with suppress(OSError):
            if status.st_mtime >= last and not _is_whole(entry.read_bytes()):
                entry.unlink()


def _entries(folder: Path) -> Iterator[tuple[Path, os.stat_result]]:
    for entry in folder.glob(_ENTRIES):
        with suppress(OSError):  # another process may be here too
            yield entry, entry.stat()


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
