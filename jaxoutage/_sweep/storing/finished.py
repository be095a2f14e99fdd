"""What a finished file holds of the plan that is about to be run."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxoutage._sweep.labels import describe_task
from jaxoutage._sweep.plan import TIMES, Chunk, Plan, Task, spans, tasks_of
from jaxoutage._sweep.storing.reading import load_sweep

_CURE = "Choose another output, or delete that file."


class FinishedFile:
    """The file at `path`, if there is one, without the algorithms whose labels are in `void`.

    Attributes:
        attributes: the file's, or none if there is no file.
        tasks: its tasks, by name.
    """

    def __init__(self, plan: Plan, path: Path, void: Collection[str]) -> None:
        self._plan, self._path = plan, path
        self.attributes: dict[str, Any] = {}
        self.tasks: dict[Any, Task] = {}
        if not path.is_file():
            return
        try:
            self._stored = stored = load_sweep(path)
        except ValueError as error:  # the file could be anything, so do not advise deleting it
            cure = "Choose another output, ending in .nc."
            raise ValueError(f"{error} A {plan.kind} never overwrites a file. {cure}") from None
        axes = next(array.dims for array in stored.values() if "draw" in array.dims)
        grid = {str(name): stored[name].values.tolist() for name in axes[: axes.index("draw")]}
        self.attributes, self._labels = stored.attrs, grid["algorithm"]
        self.tasks = {task.name: task for task in tasks_of(grid) if task.label not in void}

    def require_usable(self) -> None:
        """Refuse a file that was made otherwise, or whose results the plan would overwrite."""
        plan, path = self._plan, self._path
        if not self.attributes:
            return
        if (kind := self.attributes["format"].split()[-1]) != plan.kind:
            raise ValueError(f"{path} holds a {kind}, not a {plan.kind}. {_CURE}")
        if plan.can_grow and not self.tasks:
            return  # all of it is to be redone
        settings = json.loads(self.attributes["settings"])
        if changes := plan.changes_since(settings, self.has_random_settings):
            redo = f" To discard its results, pass redo={self._labels} once." * plan.can_grow
            raise ValueError(f"{path} holds a {kind} with other settings: {changes}. {_CURE}{redo}")
        if self.holds_all:
            return
        if not plan.can_grow:
            raise ValueError(f"{path} is finished, so nothing in it can be redone. {_CURE}")
        names, draws = {task.name for task in plan.tasks}, self._stored.sizes["draw"]
        lost = [describe_task(task) for name, task in self.tasks.items() if name not in names]
        if lost := lost + [f"{draws:,} draws"] * (draws > plan.draws):
            raise ValueError(
                f"{path} holds results for {lost[0]}, which writing this study would lose. Ask for "
                "those too, which costs nothing where they are stored, and select from the result. "
                "Or choose another output."
            )

    @property
    def holds_all(self) -> bool:
        return all(self.draws(task.name) >= self._plan.draws for task in self._plan.tasks)

    @property
    def release(self) -> str:
        """The release of jaxoutage that began the file."""
        return self.attributes.get("begun_by_version", self.attributes["jaxoutage_version"])

    @property
    def has_random_settings(self) -> bool:
        return "random_settings" in self.attributes

    def draws(self, name: Any) -> int:
        """How many it holds of the task with this name."""
        return self._stored.sizes["draw"] if name in self.tasks else 0

    def chunks(self, name: Any, start: int, size: int) -> Iterator[tuple[int, Chunk]]:
        """A task's results from the draw `start` on, in chunks, each with its first draw."""
        for draws in spans(start, min(self.draws(name), self._plan.draws), size):
            position, chunk = self.tasks[name].position, {}
            for variable, array in self._stored.data_vars.variables.items():
                if variable in TIMES:
                    values = np.full(len(draws), array[position].values / self.draws(name))
                else:
                    values = array[(*position, slice(draws.start, draws.stop))].values
                # In a study, NaN also stands for a result that only other methods give.
                if not (self._plan.can_grow and np.isnan(values).all()):
                    chunk[str(variable)] = values
            yield draws.start, chunk

    def close(self) -> None:
        if self.attributes:
            self._stored.close()
