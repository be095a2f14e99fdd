"""The one way from a public function to compiled code.

Under the user's `jit`, `vmap` or `grad`, a call is one pure `jit` over the whole batch. Otherwise
Python runs it in blocks of a fixed number of draws, one block on each core. A new number of draws
then needs no compiling, and `schedule` decides how much compiling the job is worth.
"""

import contextlib
import contextvars
import functools
import gc
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util

from jaxoutage._numerics import checks, compiling, host, stages, workers
from jaxoutage._numerics.checks import Shape, is_traced
from jaxoutage._numerics.schedule import Build, Cost, Schedule
from jaxoutage._runtime import (
    cores,
    current_device,
    own_settings,
    require_sound_backend,
    single_threaded_blas,
)

__all__ = ["Cost", "PerDraw", "must_run_whole", "optimized", "run"]

# A job this short is not worth a thread.
_INLINE_SECONDS = 0.005
# For blocks shorter than this, a core would often sit idle while Python prepares the next one. One
# extra thread then keeps a block ready.
_BRIEF_BLOCK_SECONDS = 0.01
# A block with fewer draws than this has large matrices. BLAS would start threads for those, which
# compete with ours, so it is limited to one.
_FEW_DRAWS = 300

# JAX's settings that change what a function computes, or how it is compiled.
_SETTINGS = (
    *("jax_enable_x64", "jax_default_matmul_precision", "jax_disable_most_optimizations"),
    *("jax_threefry_partitionable", "jax_random_seed_offset"),
    *("jax_random_normal_mode", "jax_legacy_random_uniform"),
)

_config: Any = jax.config  # its attributes are made at run time
_only_optimized = contextvars.ContextVar("only_optimized", default=False)


class PerDraw(NamedTuple):
    """A pytree whose leaves start with axes of shape `batch`, which broadcast to the call's."""

    tree: Any
    batch: Shape


@contextlib.contextmanager
def optimized() -> Iterator[None]:
    """Run only optimised programs, chosen with no regard to earlier calls."""
    token = _only_optimized.set(True)
    try:
        yield
    finally:
        _only_optimized.reset(token)


@own_settings()
def run(
    function: Callable[..., Any],
    per_draw: dict[str, PerDraw],
    cost: Cost,
    *,
    shared: dict[str, Any] | None = None,
    static: dict[str, Any] | None = None,
    label: str | None = None,
    repeatable: bool = False,
) -> Any:
    """`function(**per_draw, **shared, **static)`, for the broadcast batch of `per_draw`.

    Args:
        function: defined at the top of a module. It sees, and returns, arrays with one flat batch
            axis in front, and treats each draw on its own.
        per_draw: the arguments that have batch axes.
        cost: what `function` takes to run and to compile.
        shared: arrays that are the same for all draws.
        static: hashable values, each of which has its own program.
        label: of the progress bar of a long call. None shows none.
        repeatable: never change program for a repeated call, so that it repeats bit for bit.
    """
    batch = np.broadcast_shapes(*(argument.batch for argument in per_draw.values()))
    call = _Call(function, tuple((static or {}).items()))
    trees, shared = {name: argument.tree for name, argument in per_draw.items()}, shared or {}
    devices, own = host.placed_devices((trees, shared)), jax.process_index
    placed = min(devices, key=lambda d: (d.process_index != own(), d.id), default=None)
    device = placed or current_device()
    require_sound_backend(device.platform)
    if must_run_whole((trees, shared)):
        ranks = tuple((name, len(argument.batch)) for name, argument in per_draw.items())
        is_elsewhere = device.platform != current_device().platform
        with jax.default_device(device) if is_elsewhere else contextlib.nullcontext():
            return _whole(call, batch, ranks, trees, shared)

    draws = math.prod(batch)
    if cost.slots:
        shared = shared | {"count": np.array(0)}
    readers = {
        name: jax.tree.map(functools.partial(_Reader, len(own_batch), batch), tree)
        for name, (tree, own_batch) in per_draw.items()
    }
    program = _program(
        call,
        _signature((readers, shared)),
        device,
        tuple(map(_config.values.get, _SETTINGS)),
    )
    results = program.run(readers, shared, draws, cost, label, repeatable)
    return jax.device_put(jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results), placed)


class _Call(NamedTuple):
    function: Callable[..., Any]
    static: tuple[tuple[str, Any], ...]


@functools.partial(jax.jit, static_argnums=0)
def _flat(call: _Call, per_draw: dict[str, Any], shared: dict[str, Any]) -> Any:
    return call.function(**per_draw, **shared, **dict(call.static))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _whole(
    call: _Call,
    batch: Shape,
    ranks: tuple[tuple[str, int], ...],
    per_draw: dict[str, Any],
    shared: dict[str, Any],
) -> Any:
    def flatten(rank: int, leaf: Any) -> Any:
        core = leaf.shape[rank:]
        return jnp.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)

    flat = {name: jax.tree.map(functools.partial(flatten, n), per_draw[name]) for name, n in ranks}
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), _flat(call, flat, shared))


def must_run_whole(arguments: Any) -> bool:
    """Whether the caller is tracing, debugging, or sharding the work in a way of its own."""
    return (
        is_traced(arguments)
        or host.is_tracing()
        or _config.jax_disable_jit
        or not jax.sharding.get_abstract_mesh().empty
        or len(host.placed_devices(arguments)) > 1
    )


class _Reader:
    """Blocks of an array's draws, read without ever broadcasting it to the whole batch."""

    def __init__(self, rank: int, batch: Shape, leaf: Any) -> None:
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        self.shape, self.dtype = array.shape[rank:], array.dtype
        self._batch = batch or (1,)
        self._array = np.broadcast_to(array, self._batch + self.shape)

    def read(self, start: int, stop: int, block: int) -> np.ndarray:
        """The draws from start to stop, with the last repeated to fill the block."""
        if len(self._batch) == 1 and stop - start == block:
            return self._array[start:stop]
        draws = np.minimum(np.arange(start, start + block), stop - 1)
        if len(self._batch) == 1 and self._array.flags.c_contiguous:  # much the faster
            return self._array.take(draws, 0)
        return self._array[np.unravel_index(draws, self._batch)]


class _Program:
    """One function at one size of draw on one device, with the builds compiled so far."""

    def __init__(self, call: _Call, device: Any) -> None:
        self._call, self._device = call, device
        self._accelerator = device.platform != "cpu"
        self._threads = 1 if self._accelerator else cores()
        self._compiled: dict[Build, Any] = {}
        self._lost_seconds = 0.0  # on builds slower than the best for their job

    def run(
        self, readers: Any, shared: Any, draws: int, cost: Cost, label: str | None, repeatable: bool
    ) -> Any:
        """The results as NumPy arrays, [draws, ...]."""
        if draws == 0:
            shapes = _flat.eval_shape(self._call, _block_shapes(readers, 1), shared)
            return jax.tree.map(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), shapes)
        schedule = Schedule(cost, self._threads, self._accelerator)
        build = self._choose(schedule, draws, repeatable)
        if build not in self._compiled:
            self._compile(build, readers, shared, draws, label)
        (compiled, shapes), double = self._compiled[build], _config.jax_enable_x64
        _require_room(shapes, draws)
        results = jax.tree.map(lambda x: host.empty((draws, *x.shape[1:]), x.dtype), shapes)

        size = schedule.draws_per_block(build, draws)

        def run_block(number: int) -> None:
            start, stop = number * size, min((number + 1) * size, draws)
            count = {"count": np.array(stop - start)} if cost.slots else {}
            block = jax.tree.map(lambda reader: reader.read(start, stop, build.block), readers)
            # The caller's context does not reach other threads.
            with jax.enable_x64(double), own_settings():
                found = jax.tree.leaves(compiled(block, shared | count))
                for whole, part in zip(jax.tree.leaves(results), found, strict=True):
                    whole[start:stop] = np.asarray(part)[: stop - start]

        blocks = -(-draws // size)
        if schedule.run_seconds(build, draws) < _INLINE_SECONDS:
            for number in range(blocks):
                run_block(number)
        else:
            is_brief = schedule.run_seconds(build, 1) < _BRIEF_BLOCK_SECONDS
            spare = is_brief and self._threads > 1
            with single_threaded_blas() if cost.block < _FEW_DRAWS else contextlib.nullcontext():
                workers.run_all(run_block, blocks, self._threads + spare, label)
        return results

    def _choose(self, schedule: Schedule, draws: int, repeatable: bool) -> Build:
        if _only_optimized.get():
            return schedule.fastest(draws)
        if repeatable or not self._compiled:
            return schedule.first(draws)
        build, self._lost_seconds = schedule.next(draws, self._compiled, self._lost_seconds)
        return build

    def _compile(
        self, build: Build, readers: Any, shared: Any, draws: int, label: str | None
    ) -> None:
        double, platform = _config.jax_enable_x64, self._device.platform

        def compile_(lowered: Any) -> Any:
            with jax.enable_x64(double):
                if build.optimized:
                    return compiling.fully(lowered, platform, self._threads > 1)
                return compiling.quickly(lowered, platform)

        with jax.default_device(self._device), _fast_tracing():
            traced = _flat.trace(self._call, _block_shapes(readers, build.block), shared)
            _require_room(traced.out_info, draws)
            # An optimised build stays whole, because a second stage adds to each call's time.
            parts = [] if build.optimized else stages.split(traced.jaxpr)
            lowered = (stages.lower(*part) for part in parts[::-1]) if parts else [traced.lower()]
            jobs = [workers.start(compile_, one) for one in lowered][::-1]  # the larger one first
        workers.wait(jobs, "Compiling" if label and build.optimized else None)
        done = [job.result() for job in jobs]
        self._compiled[build] = stages.joined(*done) if parts else done[0], traced.out_info


@functools.lru_cache(maxsize=256)
def _program(call: _Call, signature: Any, device: Any, settings: Any) -> _Program:
    return _Program(call, device)


@contextlib.contextmanager
def _fast_tracing() -> Iterator[None]:
    """Collect no garbage, of which tracing makes little, and give all operations one traceback.

    The tracebacks alone would add about a second of CPU time to a design's first answer.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if was_enabled:
            gc.enable()


def _require_room(results: Any, draws: int) -> None:
    each = sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in jax.tree.leaves(results))
    checks.require_memory("The number of results", draws, each)


def _block_shapes(readers: Any, block: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((block, *x.shape), x.dtype), readers)


def _signature(arguments: Any) -> Any:
    """The structure, shapes and dtypes of a pytree of arrays: all that tracing depends on."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in leaves)
