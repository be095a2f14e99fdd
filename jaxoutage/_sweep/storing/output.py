"""A sweep's output on disk, from its first chunk to the finished NetCDF file."""

import errno
import json
import shutil
from collections.abc import Collection
from contextlib import closing

from jaxoutage._files.atomic import PathLike, check_output, expand, replacing
from jaxoutage._sweep.planning.labels import format_bytes
from jaxoutage._sweep.planning.plan import Chunk, Plan, Task
from jaxoutage._sweep.storing import reading, results
from jaxoutage._sweep.storing.journal import Journal
from jaxoutage._sweep.storing.netcdf import write_netcdf

_RELEASE = "jaxoutage_version"


class Output:
    """Chunks go to a journal beside the output file, which appears only when it is complete.

    `redo` holds the labels of the algorithms whose stored chunks are to be discarded.
    """

    def __init__(self, plan: Plan, path: PathLike, redo: Collection[str]) -> None:
        self._plan, self._path, self._redo = plan, expand(path).resolve(), redo
        self._is_open = self._is_journal_spent = False

    def open(self) -> tuple[list[int] | None, str]:
        """Lock the output for this sweep. Raise if it holds a sweep with other settings.

        Returns:
            How many draws of each task are done, or None if the file is finished. And the release
            of jaxoutage that began the sweep.
        """
        journal = reading.journal_path(self._path)
        if (release := self._release_of_finished_file()) and not journal.exists():
            return None, release
        check_output(self._path, (".nc",))
        saved = journal.stat().st_size if journal.exists() else 0
        self._journal, self._is_open = Journal(journal), True
        # The file records one version of each library, so those must stay the same. Only jaxoutage
        # itself may change, since every release must go on with what an earlier one has stored.
        versions = results.library_versions()
        stored = self._journal.read_note("settings") or {}
        changes = self._plan.changes_from(stored, versions | {_RELEASE: stored.get(_RELEASE)})
        # Look again now that we hold the lock, since another process may have just finished.
        if release := self._release_of_finished_file():
            self._is_journal_spent = not changes
            return None, release
        if self._journal.is_empty():
            self._journal.write_note("settings", stored := self._plan.settings | versions)
        elif changes:
            raise ValueError(
                f"{journal} holds an unfinished sweep with other settings: {changes}. Run that "
                "one again to finish it, choose another output, or delete that file."
            )
        # A run that was killed while it wrote the final file has left that half-written file.
        for leftover in self._path.parent.glob(".partial-*"):
            if leftover.name == self._journal.read_note("scratch"):
                leftover.unlink()
        self._require_disk(saved)
        is_kept = [task.competitor.label not in self._redo for task in self._plan.tasks]
        return self._journal.recover(is_kept), stored[_RELEASE]

    def first_chunk(self, task: Task, size: int) -> Chunk:
        """The task's first stored chunk. A finished file has no chunks, and gives `size` draws."""
        if not self._path.exists():
            with closing(self._journal.chunks(task.number)) as chunks:
                return next(chunks)[2]
        with reading.load_sweep(self._path) as stored:
            return {str(n): x[(*task.position, slice(size))].values for n, x in stored.items()}

    def save(self, task: Task, start: int, chunk: Chunk) -> None:
        self._journal.append(task.number, start, chunk)

    def finish(self) -> None:
        """Write the NetCDF file from the journal."""
        self._require_disk(self._plan.result_bytes)
        if self._path.exists():
            raise FileExistsError(
                f"{self._path} appeared while the sweep ran. Move it away and run the same sweep "
                "again: every chunk is kept."
            )
        outline, tasks = results.outline(self._plan), self._plan.tasks
        if (release := self._journal.read_note("settings")[_RELEASE]) != outline.attrs[_RELEASE]:
            outline.attrs["begun_by_version"] = release
        try:
            with replacing(self._path) as scratch, closing(self._journal.chunks()) as chunks:
                self._journal.write_note("scratch", scratch.name)
                write_netcdf(outline, ((tasks[n], start, x) for n, start, x in chunks), scratch)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            cure = "Every chunk is kept: free some space, and run the same sweep again."
            raise OSError(error.errno, f"There is no room for {self._path}. {cure}") from error
        self._is_journal_spent = True

    def close(self) -> None:
        if self._is_open:
            self._journal.close(discard=self._is_journal_spent)

    def _release_of_finished_file(self) -> str | None:
        """The release that began the finished file, or None if there is no file yet.

        It raises if the file holds anything but this sweep.
        """
        if not self._path.is_file():
            return None
        try:
            with reading.load_sweep(self._path) as stored:
                changes = self._plan.changes_from(json.loads(stored.attrs["settings"]), {})
        except ValueError as error:  # the file could be anything, so do not advise deleting it
            cure = "Choose another output, ending in .nc."
            raise ValueError(f"{error} A sweep never overwrites a file. {cure}") from None
        cure = "Choose another output, or delete that file."
        if changes:
            raise ValueError(f"{self._path} holds a sweep with other settings: {changes}. {cure}")
        if self._redo:
            raise ValueError(f"{self._path} is finished, so nothing in it can be redone. {cure}")
        return stored.attrs.get("begun_by_version", stored.attrs[_RELEASE])

    def _require_disk(self, saved: int) -> None:
        """Refuse unless the disk has room for the final file and for the rest of the journal."""
        size, free = self._plan.result_bytes, shutil.disk_usage(self._path.parent).free
        if (needed := size + max(0, size - saved)) > free:
            raise OSError(
                errno.ENOSPC,
                f"The results take {format_bytes(size)}, and writing them to {self._path} needs "
                f"{format_bytes(needed)} of free disk, but there is {format_bytes(free)}. Free "
                "some space and run the same sweep again, or ask for less.",
            )
