"""A sweep's claim on its output file, from the first chunk to the finished NetCDF."""

import errno
import json
from collections.abc import Collection
from contextlib import closing
from typing import Any, Self

from jaxoutage._files.atomic import PathLike, check_output, expand, replacing
from jaxoutage._sweep.planning import fingerprints
from jaxoutage._sweep.planning.plan import Plan, differences
from jaxoutage._sweep.running import capacity
from jaxoutage._sweep.storing import reading, results
from jaxoutage._sweep.storing.journal import Chunk, Journal
from jaxoutage._sweep.storing.netcdf import write_netcdf


class Output:
    """Chunks go to a journal beside the file, which appears only once it is complete."""

    _journal: Journal

    def __init__(self, plan: Plan, path: PathLike, redo: Collection[str]) -> None:
        self._plan, self._path, self._redo = plan, expand(path).resolve(), redo
        self._is_open = self._is_finished = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._is_open:
            self._journal.close(discard=self._is_finished)

    def open(self) -> list[int] | None:
        """How many draws of each task are already done, or None if the file is finished."""
        journal = reading.journal_path(self._path)
        if self._holds_these_results() and not journal.exists():
            return None
        check_output(self._path, (".nc",))
        saved = journal.stat().st_size if journal.exists() else 0
        if not saved:
            capacity.require_disk(self._plan, self._path, 0)
        self._journal, self._is_open = Journal(journal), True
        # Asked again under the lock, since another writer may have just finished.
        if self._holds_these_results():
            self._is_finished = not differences(
                self._journal.recall("settings") or {}, self._identity()
            )
            return None
        self._journal.claim(self._identity())
        self._remove_scratch()
        capacity.require_disk(self._plan, self._path, saved)
        return self._recover()

    def save(self, task: int, start: int, chunk: Chunk) -> None:
        self._journal.append(task, start, chunk)

    def finish(self) -> None:
        capacity.require_disk(self._plan, self._path, self._plan.result_bytes)
        if self._path.exists():
            raise FileExistsError(
                f"{self._path} appeared while the sweep ran. Move it away and run the same sweep "
                "again: every chunk is kept."
            )
        try:
            with replacing(self._path) as scratch, closing(self._journal.chunks()) as chunks:
                self._journal.note("scratch", scratch.name)
                write_netcdf(self._plan, chunks, scratch)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(
                error.errno,
                f"There is no room for {self._path}. Every chunk is kept: free some space, and "
                "run the same sweep again.",
            ) from error
        self._is_finished = True

    def _identity(self) -> dict[str, Any]:
        """What a resumed run must share: the file records one set of versions for all chunks."""
        return self._plan.settings | results.library_versions()

    def _recover(self) -> list[int]:
        """The draws done of each task, none of them by another version of a user's function."""
        plan, journal = self._plan, self._journal
        done, each = journal.recover(len(plan.tasks)), len(plan.tasks) // len(plan.competitors)
        begun = {task.competitor.label for task, n in zip(plan.tasks, done, strict=True) if n}
        stored = journal.recall("functions") or {}
        kept = {label: stored[label] for label in stored if label in begun - set(self._redo)}
        cure = (
            "To discard those results alone and go on, pass redo={0!r} (--redo {0}) once. Or "
            "choose another output."
        )
        fingerprints.require_unchanged(kept, plan.functions, journal.path, cure)
        for number, competitor in enumerate(plan.competitors):
            if competitor.label in self._redo:
                journal.forget(range(number * each, (number + 1) * each))
                done[number * each : (number + 1) * each] = [0] * each
        journal.note("functions", plan.functions)
        return done

    def _holds_these_results(self) -> bool:
        if not self._path.is_file():
            return False
        try:
            with reading.load_sweep(self._path) as stored:
                changes = differences(json.loads(stored.attrs["settings"]), self._plan.settings)
                functions = json.loads(stored.attrs.get("functions", "{}"))
        except ValueError as error:  # it may be anything, so do not advise deleting it
            raise ValueError(
                f"{error} A sweep never overwrites a file. Choose another output, ending in .nc."
            ) from None
        cure = "Choose another output, or delete that file."
        if changes:
            raise ValueError(f"{self._path} holds a sweep with other settings: {changes}. {cure}")
        if self._redo:
            raise ValueError(f"{self._path} is finished, so nothing in it can be redone. {cure}")
        fingerprints.require_unchanged(functions, self._plan.functions, self._path, cure)
        return True

    def _remove_scratch(self) -> None:
        """Remove what a run left behind if it was killed while writing the final file."""
        name = self._journal.recall("scratch")
        for leftover in self._path.parent.glob(".partial-*"):
            if leftover.name == name:
                leftover.unlink()
