"""The public `study`: check the arguments into a plan for the user's own functions, and run it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxoutage._files.atomic import PathLike
from jaxoutage._numerics import host
from jaxoutage._sweep.calling import labelled
from jaxoutage._sweep.plan import checked_seed
from jaxoutage._sweep.running import engine
from jaxoutage._sweep.running.cluster import Cluster
from jaxoutage._sweep.storing.results import import_xarray
from jaxoutage._sweep.studies.data import checked_data
from jaxoutage._sweep.studies.grid import Function, checked_grid, require_all_named
from jaxoutage._sweep.studies.plan import StudyPlan

if TYPE_CHECKING:
    from xarray import Dataset

Method = Callable[..., Any]


def study(
    methods: Method | Sequence[Method] | Mapping[str, Method],
    data: Any,
    *,
    grid: Mapping[str, Any] | None = None,
    draws: int | None = None,
    score: Callable[..., Any] | None = None,
    seed: int = 0,
    chunk: int | None = None,
    out: PathLike | None = None,
    redo: str | Sequence[str] = (),
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> "Dataset":
    """Run every method, at every point of a grid, on the same draws. It needs the `full` extra.

    Each function gets the settings that its signature names, and is not run again for the others. A
    method or a score that names `key` gets a JAX key that is the same in every call, as `minimize`
    wants it. One that names `keys` gets one for each draw. A score's keys differ from the methods'.

    Args:
        methods: functions `f(data, **settings)`: one, a list, or a dict by label. Each is called
            from Python, on a chunk of draws in NumPy arrays, and may run any code. It returns a
            dict of arrays with a first axis of draws, an `Optimum` or a `Design`.
        data: a pytree of arrays with a first axis of draws, or a function `draw(key, **settings)`
            that returns one draw. Draw i gets `jax.random.fold_in(jax.random.key(seed), i)` at
            every grid point. Its shapes may depend on the settings.
        grid: each setting's values, which are numbers or strings. One value needs no list.
        draws: the number of draws. If `data` holds arrays, the default is all of theirs.
        score: `score(data, result, **settings)` gets what a method returned, and returns what is
            stored, in the same form. Without it, the method's own result is stored.
        seed: of the draws and the keys, in [0, 2³²).
        chunk: the most draws in one call, over all devices. The default is at most 1,000 on a CPU.
        out: a .nc file to write. The same call resumes after any interruption. With more draws,
            grid values or methods, it computes only what is new, and adds that to the file. A few
            stored results are first computed again, to see that no function has changed.
        redo: the labels of methods whose stored results are discarded and computed again.
        devices: as in `sweep`. Each accelerator, and each host's CPU, gets a part of every chunk.
        progress: whether to show the progress and the time left.

    Returns:
        An xarray Dataset. Each result has the dimensions `algorithm`, the settings and `draw`, and
        then `<name>_axis1` and so on. A result that only some methods give is NaN for the others.
        `run_seconds` and `compile_seconds` hold each method's time at each grid point, summed over
        the draws. The second is what JAX spent on tracing and compiling, and the first is the rest.

    Raises:
        ValueError: an argument is wrong, the results cannot be stored side by side or do not fit
            in memory, or `out` holds results that these functions no longer give.
        OSError: the disk is too small or full, or another run is writing `out`.
    """
    import_xarray(files=out is not None)
    if host.is_tracing():
        raise ValueError("study cannot run under jit, vmap or grad. Use those inside a method.")
    named = labelled("methods", methods)
    settings, seed = checked_grid(grid, len(named)), checked_seed(seed)
    rivals = {n: Function(f"the method {n!r}", f, ("data",), settings) for n, f in named.items()}
    judge = None if score is None else Function("score", score, ("data", "result"), settings)
    source = checked_data(data, draws, seed, settings)
    require_all_named(settings, [source, *rivals.values(), judge])
    cluster = Cluster(devices)
    plan = StudyPlan(rivals, source, judge, settings, seed, cluster, chunk)
    return engine.run(plan, cluster, out, redo, progress)
