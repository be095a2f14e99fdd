"""JAX's persistent compilation cache: where it is, what it keeps, and its repair."""

import importlib
import logging
import os
from contextlib import suppress
from pathlib import Path

import jax

_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"
_CHECKED = ".jaxoutage-checked"
_ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"

_lowered_folder: Path | None = None


def lowered_folder() -> Path | None:
    """Where programs are kept as they are before compiling. None until `keep_programs`."""
    return _lowered_folder if jax.config.values["jax_enable_compilation_cache"] else None


def keep_programs() -> None:
    """Keep every compiled program for the next process, unless the user has chosen otherwise."""
    global _lowered_folder
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None:
        folder = _default_folder()
        jax.config.update("jax_compilation_cache_dir", folder)
    if not folder:
        return
    _lowered_folder = None if "://" in str(folder) else Path(folder).absolute() / "lowered"
    with suppress(OSError):
        remove_damaged_entries(Path(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.__version_info__ < (0, 12):
        _silence_xla()


def remove_damaged_entries(folder: Path) -> None:
    """JAX writes an entry in place and never again, so one that a kill cut short would stay.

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


def _silence_xla() -> None:
    """Older XLA logs two long, false errors (+prefer-no-gather) for each program it loads."""
    is_chosen = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"  # JAX itself sets 1
    if is_chosen or jax.config.values["jax_logging_level"] not in (None, "NOTSET"):
        return
    levels = {name: logging.getLogger(name).level for name in ("jax", "jaxlib")}
    jax.config.update("jax_logging_level", "CRITICAL")
    # XLA's log keeps that level. Python's must still warn, as of falling back to the CPU.
    jax.config.update("jax_logging_level", None)
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)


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
    return True  # it is another Python's, and this one will never ask for it
