"""A sweep as the engine sees it: its record, and its programs, which are compiled side by side."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxoutage._numerics import checks, compiling, workers
from jaxoutage._runtime import cores, host_memory
from jaxoutage._sweep import labels
from jaxoutage._sweep.channels import capacity, grid
from jaxoutage._sweep.channels.request import Request
from jaxoutage._sweep.channels.sources import GivenDraws, static_fields
from jaxoutage._sweep.channels.stages import Channels, Stage
from jaxoutage._sweep.plan import Chunk, Plan, Task, differences, jax_settings
from jaxoutage._sweep.running.cluster import Cluster

# The settings that format version 1 lacks, each with the value that version 1 implies. A setting is
# recorded only if it has another value, so that older releases can read as many files as possible.
_SINCE_VERSION_2 = {
    "signal": "estimated",
    "normalize": True,
    **dict.fromkeys(["serving", "path_loss_db", "weights", "power", "labelled"]),
    **dict.fromkeys(["target_rate", "noise_var", "error_var"]),
}
# Compiling one program may take a gigabyte, so several are compiled at once only if there is room.
_BYTES_PER_COMPILER = 2**31
_MOST_COMPILERS = 4


class SweepPlan(Plan):
    """Computes a request on a cluster. `chunk` is the argument of `sweep`."""

    kind, can_grow = "sweep", False

    def __init__(self, request: Request, cluster: Cluster, chunk: int | None) -> None:
        self._request, self._cluster, self._may_split = request, cluster, chunk is None
        self.coordinates = {"algorithm": tuple(c.label for c in request.competitors)}
        self.coordinates |= {name: grid.labels(values) for name, values in request.grid.items()}
        self.draws, self.variables = request.source.draws, request.variables
        self.built_in = frozenset(c.label for c in request.competitors if c.is_built_in)
        self.ours = frozenset(c.label for c in request.competitors if c.is_ours)
        self.chunk = min(cluster.on_all(capacity.chunk_size, request, cluster, chunk))
        self._stages: dict[str, Stage] = {}

    def prepare(self, tasks: Sequence[Task], progress: bool) -> None:
        cluster, channels = self._cluster, Channels(self._request, self._cluster)
        for label, task in {task.label: task for task in tasks}.items():
            self._stages[label] = Stage(channels, task, self.chunk, self._may_split)
        jobs = [
            (stage.programs, name) for stage in self._stages.values() for name in stage.programs
        ]
        double = checks.real_dtype() == np.float64

        def compile_one(number: int) -> None:
            programs, name = jobs[number]
            with jax.enable_x64(double):  # the caller's context does not reach other threads
                programs[name] = compiling.fully(programs[name], cluster.devices[0].platform)

        threads = int(max(1, min(cores(), _MOST_COMPILERS, host_memory() / _BYTES_PER_COMPILER)))
        workers.run_all(compile_one, len(jobs), threads, "Compiling" if progress else "")
        needed = max((capacity.program_bytes(programs[name]) for programs, name in jobs), default=0)
        cluster.on_all(capacity.require_room, cluster, self.chunk, needed)

    def compute(self, tasks: Sequence[Task], draws: Sequence[int]) -> Iterator[tuple[Task, Chunk]]:
        for task in tasks:
            stage = self._stages[task.label]
            for start in range(0, len(draws), stage.size):
                yield task, stage.run(task, draws[start : start + stage.size])

    def first_call(self, label: str) -> int:
        return self._stages[label].size

    @cached_property
    def settings(self) -> dict[str, Any]:
        request, channel = self._request, self._request.source.shapes
        renamed = [c for c in request.competitors if c.algorithm != c.label]
        labelled = {c.label: c.algorithm if c.is_built_in else "a function" for c in renamed}
        are_pairs = channel.serving == tuple(range(channel.transmitters))
        settings = {
            **request.source.settings(),
            "users": channel.users,
            **static_fields(channel) | ({"serving": None} if are_pairs else {}),
            "draws": self.draws,
            "seed": request.seed,
            "algorithms": self.coordinates["algorithm"],
            "labelled": labelled or None,
            **request.grid,
            **request.options._asdict(),
            "weights": request.weights,
            "power": request.power,
            "beams": request.keep_beams,
            **jax_settings(),
        }
        settings = json.loads(json.dumps(settings, default=np.ndarray.tolist))
        return {n: value for n, value in settings.items() if value != _SINCE_VERSION_2.get(n, ...)}

    def _changes_from(self, stored: dict[str, Any]) -> str:
        wanted, source = dict(self.settings), self._request.source
        # Releases up to 0.2.0 took the digest of every copy of a correlation that draws share.
        if isinstance(source, GivenDraws) and stored.get("channel") != wanted["channel"]:
            wanted["channel"] = source.digest(every_copy=True)
        return differences(stored, wanted, _SINCE_VERSION_2)

    def attributes(self, variable: str | None = None) -> dict[str, Any]:
        # Each result names the signal too, so that a mean or a plot of it alone still says which.
        signal = {"signal": self._request.source.shapes.signal}
        if variable is not None:
            return labels.attributes(variable) | (signal if variable in self.variables else {})
        is_new = self.settings.keys() & _SINCE_VERSION_2 or self._request.grid["eps"].ndim > 1
        record = {"format": "jaxoutage sweep", "format_version": 2 if is_new else 1, **signal}
        if functions := [x for x in self.coordinates["algorithm"] if x not in self.built_in]:
            # Release 0.2.0 looks here for a digest of each function, and warns if there is none.
            record["functions"] = json.dumps({label: {} for label in functions})
        return record
