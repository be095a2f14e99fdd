"""What `study` costs beside a loop by hand over `minimize`, and how it grows with the draws."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import duration, once
from experiments.gallery import problems
from experiments.gallery.published import SURFACE_RATES, least_surface_power

HEADINGS = ["Work", "`study`", "Beside", "Ratio"]
DRAWS, _MANY_DRAWS = 2000, 10_000


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _beside_a_loop(Path(folder))
        yield from _growth(Path(folder))


def _beside_a_loop(folder: Path) -> Iterator[list[str]]:
    inputs, grid = problems.new_draws("surface", DRAWS), {"rate": SURFACE_RATES}
    compiles: list[str] = []

    def note(event: str, seconds: float, **_: object) -> None:
        if event.endswith("backend_compile_duration") and seconds > 0.3:
            compiles.append(event)

    def study(**more: object) -> np.ndarray:
        found = jo.study(least_surface_power, inputs, grid=grid, progress=False, **more)
        return found.milliwatts.values[0]

    def loop() -> np.ndarray:
        return np.array([least_surface_power(inputs, rate=x)["milliwatts"] for x in SURFACE_RATES])

    jax.monitoring.register_event_duration_secs_listener(note)
    study(draws=8, out=folder / "first.nc")  # the timed runs then both find the program compiled
    theirs, their_seconds = once(loop)
    ours, seconds = once(lambda: study(out=folder / "surface.nc"))
    jax.monitoring.unregister_event_duration_listener(note)
    work = f"`surface`, {DRAWS:,} draws at 7 rates, with a file; programs compiled: {len(compiles)}"
    ratio = f"**{seconds / their_seconds:.2f}**" + " **FAILED**" * (not np.allclose(ours, theirs))
    yield [work, duration(seconds), f"A loop by hand: {duration(their_seconds)}", ratio]
    again = once(lambda: study(out=folder / "surface.nc"))[1]
    yield ["The same call again", duration(again), "The first call", f"{again / seconds:.2f}"]


def _growth(folder: Path) -> Iterator[list[str]]:
    """A method that does next to nothing, so that the figures are the study's own."""

    def draw(key: jax.Array, *, antennas: int) -> jax.Array:
        return jax.random.normal(key, (3, antennas), complex)

    def gain(h: np.ndarray) -> np.ndarray:
        return np.sum(abs(h) ** 2, (1, 2))

    def study(draws: int, out: Path | None) -> float:
        given = {"grid": {"antennas": [16, 64]}, "draws": draws, "out": out, "progress": False}
        return once(lambda: jo.study(gain, draw, chunk=1000, **given))[1]

    def peak(draws: int) -> int:
        tracemalloc.start()
        study(draws, None)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    study(2000, None)
    few, many = (study(n, folder / f"{n}.nc") for n in (_MANY_DRAWS, 10 * _MANY_DRAWS))
    work = f"A trivial method, {10 * _MANY_DRAWS:,} draws, with a file"
    yield [work, duration(many), f"{_MANY_DRAWS:,} draws: {duration(few)}", f"{many / few:.1f}"]
    grown, needed = peak(10 * _MANY_DRAWS) - peak(_MANY_DRAWS), 9 * _MANY_DRAWS * (2 * 8 + 8)
    cells = [f"{grown / 1e6:.1f} MB", f"The added results: {needed / 1e6:.1f} MB"]
    yield ["The growth of its peak memory in NumPy, with no file", *cells, f"{grown / needed:.1f}"]
