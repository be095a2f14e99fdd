"""The finished chunks of an unfinished sweep, in one SQLite file.

SQLite supplies what resuming needs: a chunk is saved whole or not at all, whatever kills the
process or fills the disk, and its lock dies with its owner.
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

from jaxoutage._sweep.planning.plan import differences

Chunk = dict[str, np.ndarray]

_APPLICATION_ID = int.from_bytes(b"JXOS")
# Of the tables alone: what the chunks hold follows from the settings, which must match.
_LAYOUT_VERSION = 1
_TABLES = (
    "CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT)",
    "CREATE TABLE chunks (task INT, start INT, stop INT, checksum INT, arrays BLOB, "
    "PRIMARY KEY (task, start))",
)


class Journal:
    """An open journal, locked against every other writer until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explained():
            self._database = sqlite3.connect(path, timeout=0, isolation_level=None)
            try:
                self._lock()
            except BaseException:
                self._database.close()
                raise

    def claim(self, settings: dict[str, Any]) -> None:
        """Take the journal for a sweep with these settings, unless it holds another's chunks."""
        if self._is_empty():
            self.note("settings", settings)
        elif changes := differences(self.recall("settings"), settings):
            raise ValueError(
                f"{self.path} holds an unfinished sweep with other settings: {changes}. Run that "
                "one again to finish it, choose another output, or delete that file."
            )

    def note(self, name: str, value: Any) -> None:
        self._run("REPLACE INTO notes VALUES (?, ?)", name, json.dumps(value))

    def recall(self, name: str) -> Any:
        rows = self._run("SELECT value FROM notes WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def recover(self, tasks: int) -> list[int]:
        """How many draws of each task are done. Damaged chunks, and those after, are dropped."""
        done = [0] * tasks
        with self._explained():
            for task, start, stop, checksum, arrays in self._database.execute(
                "SELECT * FROM chunks ORDER BY task, start"
            ):
                if checksum == _checksum(task, start, stop, arrays) and start == done[task]:
                    done[task] = stop
            stale = "DELETE FROM chunks WHERE task = ? AND start >= ?"
            self._database.executemany(stale, enumerate(done))
        return done

    def forget(self, tasks: range) -> None:
        self._run("DELETE FROM chunks WHERE task >= ? AND task < ?", tasks.start, tasks.stop)

    def append(self, task: int, start: int, chunk: Chunk) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **chunk)  # type: ignore[arg-type]
        row, arrays = (task, start, start + len(chunk["converged"])), buffer.getvalue()
        checksum = _checksum(*row, arrays)
        self._run("INSERT INTO chunks VALUES (?, ?, ?, ?, ?)", *row, checksum, arrays)

    def chunks(self) -> Generator[tuple[int, int, Chunk], None, None]:
        """Each chunk with its task and first draw, one at a time."""
        with self._explained():
            for task, start, arrays in self._database.execute(
                "SELECT task, start, arrays FROM chunks ORDER BY task, start"
            ):
                yield task, start, dict(np.load(io.BytesIO(arrays), allow_pickle=False))

    def close(self, discard: bool) -> None:
        """Release the lock, and remove the file if it is empty or `discard` is set."""
        with suppress(OSError, ValueError):
            discard = discard or self._is_empty()
        self._database.close()
        if discard:
            self.path.unlink(missing_ok=True)

    def _lock(self) -> None:
        run = self._database.execute
        run("PRAGMA locking_mode = EXCLUSIVE")  # keep the lock between transactions
        run("BEGIN EXCLUSIVE")
        if not run("SELECT name FROM sqlite_master").fetchall():
            run(f"PRAGMA application_id = {_APPLICATION_ID}")
            run(f"PRAGMA user_version = {_LAYOUT_VERSION}")
            for table in _TABLES:
                run(table)
        run("COMMIT")
        stamp = [run(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")]
        if stamp != [_APPLICATION_ID, _LAYOUT_VERSION]:
            raise ValueError(
                f"{self.path} is from another program or a newer jaxoutage. Move it away, or "
                "choose another output."
            )

    def _is_empty(self) -> bool:
        return not self._run("SELECT 1 FROM chunks LIMIT 1")

    def _run(self, statement: str, *values: Any) -> list[Any]:
        with self._explained():
            return self._database.execute(statement, values).fetchall()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise OSError(
                    errno.EBUSY,
                    f"Another sweep is writing {self.path}. Wait for it to end, or choose another "
                    "output.",
                ) from None
            if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                raise ValueError(
                    f"{self.path} is damaged, or is not a sweep's. Move it away to start afresh."
                ) from None
            raise OSError(
                errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO,
                f"Cannot write {self.path}: {error}. Every finished chunk is kept. Check that the "
                "disk has room and supports file locks, then run the same sweep again.",
            ) from None


def _checksum(task: int, start: int, stop: int, arrays: bytes) -> int:
    return zlib.crc32(arrays, zlib.crc32(f"{task} {start} {stop}".encode()))
