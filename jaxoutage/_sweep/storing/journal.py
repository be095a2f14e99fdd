"""The journal: one SQLite file that holds the finished chunks of an unfinished sweep.

SQLite gives resuming the two things that it needs. A chunk is saved whole or not at all, even if
the process is killed or the disk fills. And the lock on the file ends with the process that has it.
"""

import errno
import io
import json
import sqlite3
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxoutage._sweep.planning.plan import Chunk

# These two numbers mark the file as a journal. The version is that of the tables alone. What the
# chunks hold follows from the sweep's settings, which must match anyway.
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
        self._run("REPLACE INTO notes VALUES (?, ?)", name, json.dumps(value))

    def read_note(self, name: str) -> Any:
        rows = self._run("SELECT value FROM notes WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def is_empty(self) -> bool:
        return not self._run("SELECT 1 FROM chunks LIMIT 1")

    def recover(self, is_kept: list[bool]) -> list[int]:
        """How many draws of each task are done, after deleting the chunks that cannot be used.

        Those are a damaged chunk with the later ones of its task, and all of a task not `is_kept`.
        """
        done = [0] * len(is_kept)
        with self._explained():
            rows = self._database.execute("SELECT * FROM chunks ORDER BY task, start")
            for task, start, stop, checksum, arrays in rows:
                is_whole = checksum == _checksum(task, start, stop, arrays)
                if is_whole and is_kept[task] and start == done[task]:
                    done[task] = stop
            stale = "DELETE FROM chunks WHERE task = ? AND start >= ?"
            self._database.executemany(stale, enumerate(done))
        return done

    def append(self, task: int, start: int, chunk: Chunk) -> None:
        np.savez(buffer := io.BytesIO(), **chunk)  # type: ignore[arg-type]
        row, arrays = (task, start, start + len(chunk["converged"])), buffer.getvalue()
        checksum = _checksum(*row, arrays)
        self._run("INSERT INTO chunks VALUES (?, ?, ?, ?, ?)", *row, checksum, arrays)

    def chunks(self, first_task: int = 0) -> Generator[tuple[int, int, Chunk], None, None]:
        """Each chunk in order, with its task and its first draw. Only one is read at a time."""
        query = "SELECT task, start, arrays FROM chunks WHERE task >= ? ORDER BY task, start"
        with self._explained():
            for task, start, arrays in self._database.execute(query, (first_task,)):
                yield task, start, dict(np.load(io.BytesIO(arrays), allow_pickle=False))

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
                fault = f"Another sweep is writing {self.path}."
                cure = "Wait for it to end, or choose another output."
                raise OSError(errno.EBUSY, f"{fault} {cure}") from None
            if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                cure = "Move it away to start afresh."
                raise ValueError(f"{self.path} is damaged, or is not a sweep's. {cure}") from None
            raise OSError(
                errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO,
                f"Cannot write {self.path}: {error}. Every finished chunk is kept. Check that the "
                "disk has room and supports file locks, then run the same sweep again.",
            ) from None


def _checksum(task: int, start: int, stop: int, arrays: bytes) -> int:
    return zlib.crc32(arrays, zlib.crc32(f"{task} {start} {stop}".encode()))
