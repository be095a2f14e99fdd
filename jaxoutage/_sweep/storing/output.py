"""The output on disk, from its first chunk to the finished NetCDF file."""

import errno
import json
import shutil
from collections.abc import Collection
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from jaxoutage._files.atomic import PathLike, check_output, expand, replacing
from jaxoutage._sweep.labels import describe_task, format_bytes
from jaxoutage._sweep.plan import (
    RANDOM_SETTINGS,
    TIMES,
    Chunk,
    Plan,
    Task,
    differences,
    jax_settings,
    length,
    random_settings,
    rows,
    spans,
    tasks_of,
)
from jaxoutage._sweep.storing import reading, results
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
    """

    def __init__(self, plan: Plan, path: PathLike, redo: Collection[str]) -> None:
        self.path, self._plan, self._redo = expand(path).resolve(), plan, set(redo)
        self._layout = results.Layout(plan)
        self._file: Any = None  # the Dataset of the finished file
        self._in_file: dict[Any, Task] = {}  # its tasks by name, apart from discarded ones
        self._numbers: dict[Any, int] = {}  # the journal's number for each task, by name
        self._is_open = self._is_journal_spent = False

    def open(self) -> Stored:
        """Lock the output, unless it is finished. Raise if it holds something else."""
        plan, journal = self._plan, reading.journal_path(self.path)
        if not journal.exists() and (finished := self._read_file()):
            return finished
        check_output(self.path, (".nc",))
        self._journal, self._is_open = Journal(journal), True
        note = self._journal.read_note
        names = [tuple(name) for name in note("tasks") or ()] or [task.name for task in plan.tasks]
        is_new = self._journal.is_empty() or (plan.can_grow and {n[0] for n in names} <= self._redo)
        changes = "" if is_new else self._changes_in_journal()
        void = self._redo | set(() if is_new or changes else note("void") or ())
        # Look again now that we hold the lock, since another process may have just finished.
        if finished := self._read_file(void):
            if not changes and not is_new:  # this deletes the chunks that the file holds
                self._journal.recover(list(map(self._draws_in_file, names)))
            return finished
        if changes:
            raise ValueError(
                f"{journal} holds an unfinished {plan.kind} with other settings: {changes}. Run "
                "that one again to finish it, choose another output, or delete that file."
            )
        # A run that was killed while it wrote the final file has left that half-written file.
        for leftover in self.path.parent.glob(".partial-*"):
            if leftover.name == note("scratch"):
                leftover.unlink()
        self._require_disk(journal.stat().st_size)
        if is_new:
            self._journal.clear()
            begun = self._release_of_file() if self._in_file else {}
            self._journal.write_note("settings", plan.settings | results.library_versions() | begun)
            self._journal.write_note("random_settings", random_settings())
        elif plan.draws > note("settings")["draws"]:
            self._journal.write_note("settings", note("settings") | plan.settings)
        names = list(dict.fromkeys(names * (not is_new) + [task.name for task in plan.tasks]))
        self._numbers = {name: number for number, name in enumerate(names)}
        self._journal.write_note("tasks", names)
        self._journal.write_note("void", sorted(void) if plan.can_grow else [])
        starts = [None if name[0] in self._redo else self._draws_in_file(name) for name in names]
        self._done = dict(zip(names, self._journal.recover(starts), strict=True))
        release, has_settings = note("settings")[_RELEASE], bool(note("random_settings"))
        return Stored(self._done_of_plan(), False, release, has_settings)

    def first_chunk(self, task: Task, size: int) -> Chunk:
        """The task's first stored chunk. A finished file has no chunks, and gives `size` draws."""
        with closing(self._chunks(task, size=size)) as chunks:
            return next(chunks)[1]

    def copy_equal_work(self) -> list[int]:
        """Give each task what is stored for another that does the same work. Returns `done`."""
        plan = self._plan
        for task in plan.tasks if plan.can_grow else ():
            for _, chunk in self._chunks(task):
                self._layout.admit(task, chunk)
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
        if self._file is None and self.path.exists():
            raise FileExistsError(
                f"{self.path} appeared while the {plan.kind} ran. Move it away and run the same "
                f"{plan.kind} again: every chunk is kept."
            )
        if (release := self._journal.read_note("settings")[_RELEASE]) != outline.attrs[_RELEASE]:
            outline.attrs["begun_by_version"] = release
        chunks = ((task, start, x) for task in plan.tasks for start, x in self._chunks(task))
        try:
            with replacing(self.path) as scratch, closing(chunks):
                self._journal.write_note("scratch", scratch.name)
                write_netcdf(outline, chunks, scratch)
                self._close_file()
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
        self._close_file()
        if self._is_open:
            self._journal.close(discard=self._is_journal_spent)

    def _chunks(self, task: Task, start: int = 0, size: int = 1000) -> Any:
        """The task's stored chunks from the draw `start` on, each with its first draw."""
        in_file = min(self._draws_in_file(task.name), self._plan.draws)
        for draws in spans(start, in_file, size):
            yield draws.start, self._read(self._in_file[task.name], draws)
        start = max(start, in_file)
        if task.name in self._numbers:
            with closing(self._journal.chunks(self._numbers[task.name], start)) as chunks:
                for first, chunk in chunks:
                    if (begin := max(first, start)) < self._plan.draws:
                        yield begin, rows(chunk, slice(begin - first, self._plan.draws - first))

    def _read(self, task: Task, draws: range) -> Chunk:
        chunk = {}
        for name, array in self._file.data_vars.variables.items():
            if name in TIMES:
                share = array[task.position].values / self._file.sizes["draw"]
                chunk[name] = np.full(len(draws), share)
                continue
            values = array[(*task.position, slice(draws.start, draws.stop))].values
            # In a study, NaN also stands for a result that only other methods give.
            if not (self._plan.can_grow and np.isnan(values).all()):
                chunk[name] = values
        return chunk

    def _read_file(self, void: Collection[str] = ()) -> Stored | None:
        """Open the finished file, if there is one. Returns its state if it holds the whole plan."""
        plan, void = self._plan, self._redo.union(void)
        self._close_file()
        if not self.path.is_file():
            return None
        try:
            self._file = file = reading.load_sweep(self.path)
            settings = json.loads(file.attrs["settings"])
        except ValueError as error:  # the file could be anything, so do not advise deleting it
            cure = "Choose another output, ending in .nc."
            raise ValueError(f"{error} A {plan.kind} never overwrites a file. {cure}") from None
        cure, has_settings = (
            "Choose another output, or delete that file.",
            "random_settings" in file.attrs,
        )
        if (kind := file.attrs["format"].split()[-1]) != plan.kind:
            raise ValueError(f"{self.path} holds a {kind}, not a {plan.kind}. {cure}")
        grid = next(x.dims for x in file.values() if "draw" in x.dims)
        tasks = tasks_of(
            {str(name): file[name].values.tolist() for name in grid[: grid.index("draw")]}
        )
        self._in_file = {task.name: task for task in tasks if task.label not in void}
        if (self._in_file or not plan.can_grow) and (
            changes := self._changes(settings, has_settings)
        ):
            redo = f" To discard its results, pass redo={file.algorithm.values.tolist()} once."
            found = f"{self.path} holds a {kind} with other settings: {changes}."
            raise ValueError(f"{found} {cure}{redo * plan.can_grow}")
        if self._redo and not plan.can_grow:
            raise ValueError(f"{self.path} is finished, so nothing in it can be redone. {cure}")
        if all(self._draws_in_file(task.name) >= plan.draws for task in plan.tasks):
            release = self._release_of_file()[_RELEASE]
            return Stored([plan.draws] * len(plan.tasks), True, release, has_settings)
        self._require_nothing_dropped()
        return None

    def _require_nothing_dropped(self) -> None:
        names = {task.name for task in self._plan.tasks}
        dropped = [describe_task(task) for name, task in self._in_file.items() if name not in names]
        if self._in_file and self._file.sizes["draw"] > self._plan.draws:
            dropped = [f"{self._file.sizes['draw']:,} draws"]
        if dropped:
            raise ValueError(
                f"{self.path} holds results for {dropped[0]}, which writing this study would lose. "
                "Ask for those too, which costs nothing where they are stored, and select from the "
                "result. Or choose another output."
            )

    def _changes_in_journal(self) -> str:
        stored, versions = self._journal.read_note("settings"), results.library_versions()
        old = {name: stored.pop(name, None) for name in versions}
        changes = [self._changes(stored, bool(self._journal.read_note("random_settings")))]
        # A sweep trusts its built-in algorithms' results, so their libraries must stay the same.
        # Only jaxoutage may change, since a release must go on with what an earlier one stored.
        if not self._plan.can_grow:
            changes.append(differences(old, versions | {_RELEASE: old[_RELEASE]}))
        return "; ".join(filter(None, changes))

    def _changes(self, stored: dict[str, Any], has_random_settings: bool) -> str:
        if not has_random_settings:  # they are judged by the results instead
            stored = stored | {n: x for n, x in jax_settings().items() if n in RANDOM_SETTINGS}
        return self._plan.changes_from(stored)

    def _release_of_file(self) -> dict[str, str]:
        return {_RELEASE: self._file.attrs.get("begun_by_version", self._file.attrs[_RELEASE])}

    def _draws_in_file(self, name: Any) -> int:
        return self._file.sizes["draw"] if name in self._in_file else 0

    def _done_of_plan(self) -> list[int]:
        return [min(self._done[task.name], self._plan.draws) for task in self._plan.tasks]

    def _close_file(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._in_file = None, {}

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
