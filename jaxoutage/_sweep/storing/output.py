"""The output on disk, from its first chunk to the finished NetCDF file."""

import errno
import shutil
from collections.abc import Collection, Generator
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from jaxoutage._files.atomic import PathLike, check_output, expand, replacing
from jaxoutage._sweep.labels import format_bytes
from jaxoutage._sweep.plan import Chunk, Plan, Task, differences, length, random_settings, rows
from jaxoutage._sweep.storing import reading, results
from jaxoutage._sweep.storing.finished import FinishedFile
from jaxoutage._sweep.storing.journal import Journal
from jaxoutage._sweep.storing.netcdf import write_netcdf

_RELEASE = "jaxoutage_version"


class Stored(NamedTuple):
    """What an output held when it was opened."""

    done: list[int]  # how many draws of each of the plan's tasks
    is_finished: bool  # whether the file holds all of them
    release: str  # of jaxoutage, that began it
    has_random_settings: bool  # whether that release recorded `RANDOM_SETTINGS`

    @property
    def is_from_other_release(self) -> bool:
        return self.release != results.library_versions()[_RELEASE] or not self.has_random_settings


class Output:
    """Chunks go to a journal beside the output file, which is only ever written whole.

    A task's stored results are those in the file, if a study is extending one, followed by those in
    the journal. `redo` holds the labels of the algorithms whose stored results are discarded.

    The journal's notes are:

    - "settings" and "random_settings": how its chunks were made.
    - "tasks": the name of the task that has each number. Without it, they are the plan's.
    - "void": the algorithms that are being redone, whose results in the file no longer count.
    - "scratch": the name of the file that is being written.
    """

    def __init__(self, plan: Plan, path: PathLike, redo: Collection[str]) -> None:
        self.path, self._plan, self._redo = expand(path).resolve(), plan, set(redo)
        self._layout, self._opened = results.Layout(plan), ExitStack()
        self._numbers: dict[Any, int] = {}  # the journal's number for each task, by name
        self._is_journal_spent = False

    def open(self) -> Stored:
        """Lock the output, unless it is finished. Raise if it holds something else."""
        plan, path = self._plan, reading.journal_path(self.path)
        if not path.exists() and (finished := self._open_file(self._redo)):
            return finished
        self._opened.close()
        check_output(self.path, (".nc",))
        self._journal = journal = Journal(path)
        self._opened.callback(lambda: journal.close(discard=self._is_journal_spent))
        names = list(map(tuple, journal.read_note("tasks") or (task.name for task in plan.tasks)))
        is_new = journal.is_empty() or (plan.can_grow and {name[0] for name in names} <= self._redo)
        changes = "" if is_new else self._changes_in_journal()
        is_resumed = not is_new and not changes
        void = self._redo.union(journal.read_note("void") or () if is_resumed else ())
        # Look again now that we hold the lock, since another process may have just finished.
        if finished := self._open_file(void):
            if is_resumed:  # this deletes the chunks that the file holds too
                journal.recover(list(map(self._file.draws, names)))
            return finished
        if changes:
            raise ValueError(
                f"{path} holds an unfinished {plan.kind} with other settings: {changes}. Run that "
                "one again to finish it, choose another output, or delete that file."
            )
        # A run that was killed while it wrote the final file has left that half-written file.
        for leftover in self.path.parent.glob(".partial-*"):
            if leftover.name == journal.read_note("scratch"):
                leftover.unlink()
        self._require_disk(path.stat().st_size)
        return self._adopt_journal(names if is_resumed else [], void)

    def first_chunk(self, task: Task, size: int) -> Chunk:
        """The task's first stored chunk. A finished file has no chunks, and gives `size` draws."""
        with closing(self._chunks(task, size=size)) as chunks:
            return next(chunks)[1]

    def begin(self) -> list[int]:
        """Take up the stored results, once checked. Returns the draws done of each task."""
        plan = self._plan
        for task in () if plan.variables else plan.tasks:
            for _, chunk in self._chunks(task):
                self._layout.admit(task, chunk)
        # A new value of a setting needs no work from the functions that do not name that setting.
        furthest = {plan.work(t): t for t in sorted(plan.tasks, key=lambda t: self._done[t.name])}
        for task in plan.tasks:
            for start, chunk in self._chunks(furthest[plan.work(task)], self._done[task.name]):
                self.save(task, start, chunk)
        return self._done_of_plan()

    def save(self, task: Task, start: int, chunk: Chunk) -> None:
        if self._layout.admit(task, chunk):
            self._require_disk(self._journal.path.stat().st_size)
        self._journal.append(self._numbers[task.name], start, chunk)
        self._done[task.name] = start + length(chunk)

    def finish(self) -> None:
        """Write the NetCDF file. The journal stays only if it holds results beyond the plan's."""
        plan, outline = self._plan, self._layout.outline()
        self._require_disk(self._layout.bytes)
        if not self._file.attributes and self.path.exists():
            raise FileExistsError(
                f"{self.path} appeared while the {plan.kind} ran. Move it away and run the same "
                f"{plan.kind} again: every chunk is kept."
            )
        if (release := self._journal.read_note("settings")[_RELEASE]) != outline.attrs[_RELEASE]:
            outline.attrs["begun_by_version"] = release
        chunks = ((task, start, x) for task in plan.tasks for start, x in self._chunks(task))
        try:
            with replacing(self.path) as scratch, closing(self._file), closing(chunks):
                self._journal.write_note("scratch", scratch.name)
                write_netcdf(outline, chunks, scratch)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            cure = f"Every chunk is kept: free some space, and run the same {plan.kind} again."
            raise OSError(error.errno, f"There is no room for {self.path}. {cure}") from error
        written = {task.name: plan.draws for task in plan.tasks}
        self._is_journal_spent = all(n <= written.get(name, 0) for name, n in self._done.items())
        if not self._is_journal_spent:
            self._journal.write_note("void", [])

    def close(self) -> None:
        self._opened.close()

    def _open_file(self, void: Collection[str]) -> Stored | None:
        """Returns the state of the finished file if that holds the whole plan."""
        plan = self._plan
        self._file = file = self._opened.enter_context(closing(FinishedFile(plan, self.path, void)))
        file.require_usable()
        if not file.holds_all:
            return None
        return Stored([plan.draws] * len(plan.tasks), True, file.release, file.has_random_settings)

    def _adopt_journal(self, names: list[Any], void: set[str]) -> Stored:
        """Make the journal this plan's. It keeps the tasks `names`, and with none starts afresh."""
        plan, journal = self._plan, self._journal
        if not names:
            journal.clear()
            begun = {_RELEASE: self._file.release} if self._file.tasks else {}
            journal.write_note("settings", plan.settings | results.library_versions() | begun)
            journal.write_note("random_settings", random_settings())
        settings = journal.read_note("settings")
        if plan.draws > settings["draws"]:  # so that a digest of the data covers every chunk
            journal.write_note("settings", settings | plan.settings)
        names = list(dict.fromkeys(names + [task.name for task in plan.tasks]))
        self._numbers = {name: number for number, name in enumerate(names)}
        journal.write_note("tasks", names)
        journal.write_note("void", sorted(void) if self._file.attributes else [])
        starts = [None if name[0] in self._redo else self._file.draws(name) for name in names]
        self._done = dict(zip(names, journal.recover(starts), strict=True))
        has_random_settings = bool(journal.read_note("random_settings"))
        return Stored(self._done_of_plan(), False, settings[_RELEASE], has_random_settings)

    def _chunks(self, task: Task, start: int = 0, size: int = 1000) -> Generator[Any, None, None]:
        """The task's stored chunks from the draw `start` on, each with its first draw."""
        yield from self._file.chunks(task.name, start, size)
        start, stop = max(start, self._file.draws(task.name)), self._plan.draws
        if start < stop:
            with closing(self._journal.chunks(self._numbers[task.name], start)) as chunks:
                for first, chunk in chunks:
                    if (begin := max(first, start)) < stop:
                        yield begin, rows(chunk, slice(begin - first, stop - first))

    def _changes_in_journal(self) -> str:
        stored, versions = self._journal.read_note("settings"), results.library_versions()
        old = {name: stored.pop(name, None) for name in versions}
        has_random_settings = bool(self._journal.read_note("random_settings"))
        changes = [self._plan.changes_since(stored, has_random_settings)]
        # A sweep trusts its built-in algorithms' results, so their libraries must stay the same.
        # Only jaxoutage may change, since a release must go on with what an earlier one stored.
        if not self._plan.can_grow:
            changes.append(differences(old, versions | {_RELEASE: old[_RELEASE]}))
        return "; ".join(filter(None, changes))

    def _done_of_plan(self) -> list[int]:
        return [min(self._done[task.name], self._plan.draws) for task in self._plan.tasks]

    def _require_disk(self, saved: int) -> None:
        """Refuse unless the disk has room for the final file and for the rest of the journal."""
        size, free = self._layout.bytes, shutil.disk_usage(self.path.parent).free
        if (needed := size + max(0, size - saved)) > free:
            raise OSError(
                errno.ENOSPC,
                f"The results take {format_bytes(size)}, and writing them to {self.path} needs "
                f"{format_bytes(needed)} of free disk, but there is {format_bytes(free)}. Free "
                f"some space and run the same {self._plan.kind} again, or ask for less.",
            )
