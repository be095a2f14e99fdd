"""The journal: one SQLite file that holds the finished chunks of an unfinished run.

SQLite gives resuming the two things that it needs. A chunk is saved whole or not at all, even if
the process is killed or the disk fills. And the lock on the file ends with the process that has it.
"""

import errno
import io
import json
import sqlite3
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxoutage._sweep.plan import Chunk, length

# These two numbers mark the file as a journal. The version is that of the tables alone. What the
# chunks hold follows from the run's settings, which must match anyway.
_STAMP = {"application_id": int.from_bytes(b"JXOS"), "user_version": 1}
_TABLES = (
    "notes (name TEXT PRIMARY KEY, value TEXT)",
    "chunks (task INT, start INT, stop INT, checksum INT, arrays BLOB, PRIMARY KEY (task, start))",
)


class Journal:
    """An open journal, which is locked against every other process until it is closed.

    Beside the chunks it has notes, which are JSON values under a name.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explained():
            self._database = sqlite3.connect(path, timeout=0, isolation_level=None)
        try:
            self._lock()
        except BaseException:
            self._database.close()
            raise

    def write_note(self, name: str, value: Any) -> None:
        if json.dumps(self.read_note(name)) != (text := json.dumps(value)):
            self._run("REPLACE INTO notes VALUES (?, ?)", name, text)

    def read_note(self, name: str) -> Any:
        rows = self._run("SELECT value FROM notes WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def is_empty(self) -> bool:
        return not self._run("SELECT 1 FROM chunks LIMIT 1")

    def clear(self) -> None:
        self._run("DELETE FROM chunks")

    def recover(self, starts: list[int | None]) -> list[int]:
        """How many draws of each task are done, after deleting the chunks that cannot be used.

        A task's chunks are kept as far as they run on, undamaged, from its draw in `starts`. With
        None, none of them is kept.
        """
        done = [start or 0 for start in starts]
        with self._explained():
            rows = self._database.execute("SELECT * FROM chunks ORDER BY task, start")
            for task, start, stop, checksum, arrays in rows:
                is_whole = checksum == _checksum(task, start, stop, arrays)
                if is_whole and starts[task] is not None and start <= done[task] < stop:
                    done[task] = stop
            stale = "DELETE FROM chunks WHERE task = ? AND (stop <= ? OR start >= ?)"
            self._database.executemany(stale, zip(range(len(done)), starts, done, strict=True))
        return done

    def append(self, task: int, start: int, chunk: Chunk) -> None:
        # This is `np.savez`, which could not take a result that is called "file".
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name, values in chunk.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
        row, arrays = (task, start, start + length(chunk)), buffer.getvalue()
        checksum = _checksum(*row, arrays)
        self._run("INSERT INTO chunks VALUES (?, ?, ?, ?, ?)", *row, checksum, arrays)

    def chunks(self, task: int, start: int) -> Generator[tuple[int, Chunk], None, None]:
        """A task's chunks that end after the draw `start`, one by one, with their first draws."""
        query = "SELECT start, arrays FROM chunks WHERE task = ? AND stop > ? ORDER BY start"
        with self._explained():
            for first, arrays in self._database.execute(query, (task, start)):
                yield first, dict(np.load(io.BytesIO(arrays), allow_pickle=False))

    def close(self, discard: bool) -> None:
        """Release the lock, and remove the file if it has no chunks or `discard` is set."""
        with suppress(OSError, ValueError):
            discard = discard or self.is_empty()
        self._database.close()
        if discard:
            self.path.unlink(missing_ok=True)

    def _lock(self) -> None:
        self._run("PRAGMA locking_mode = EXCLUSIVE")  # keep the lock between transactions
        self._run("BEGIN EXCLUSIVE")
        if not self._run("SELECT name FROM sqlite_master"):
            for name, value in _STAMP.items():
                self._run(f"PRAGMA {name} = {value}")
            for table in _TABLES:
                self._run(f"CREATE TABLE {table}")
        self._run("COMMIT")
        if any(self._run(f"PRAGMA {name}") != [(value,)] for name, value in _STAMP.items()):
            raise ValueError(
                f"{self.path} is from another program or a newer jaxoutage. Move it away, or "
                "choose another output."
            )

    def _run(self, statement: str, *values: Any) -> list[Any]:
        with self._explained():
            return self._database.execute(statement, values).fetchall()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn SQLite's errors into ones that say what happened and what to do."""
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                fault = f"Another sweep is writing {self.path}, or a study is."
                cure = "Wait for it to end, or choose another output."
                raise OSError(errno.EBUSY, f"{fault} {cure}") from None
            if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                cure = "Move it away to start afresh."
                raise ValueError(f"{self.path} is damaged, or is not a sweep's. {cure}") from None
            raise OSError(
                errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO,
                f"Cannot write {self.path}: {error}. Every finished chunk is kept. Check that the "
                "disk has room and supports file locks, then run the same call again.",
            ) from None


def _checksum(task: int, start: int, stop: int, arrays: bytes) -> int:
    return zlib.crc32(arrays, zlib.crc32(f"{task} {start} {stop}".encode()))
