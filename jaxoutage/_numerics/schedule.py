"""Which build of a program runs a job: its number of draws at once, and how it is compiled.

A small job is answered soonest by a quick compile, and a large one by an optimised compile. The
times come from a model and not from a clock. So a script makes the same choices on every run, and
gets the same roundings.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from jaxoutage._numerics.lanes import ACCELERATOR_WIDENING

# A quick compile takes this share of a full one.
_QUICK_COMPILE = 0.4
# A block's overhead: this time in Python, plus the time of this many draws for unused SIMD lanes.
_BLOCK_SECONDS = 2e-4
_BLOCK_DRAWS = 4
# A quick program does not vectorise, so its block need only dwarf that overhead.
_QUICK_BLOCK_SECONDS = 10 * _BLOCK_SECONDS
_MOST_QUICK_DRAWS = 128
# Ctrl-C waits for the blocks that are running.
_LONGEST_BLOCK_SECONDS = 0.8


class Cost(NamedTuple):
    """Rough figures for a fully optimised program on one CPU core. A factor of three is fine."""

    draw_seconds: float
    compile_seconds: float
    block: int  # the most draws worth running at once on a CPU
    # If not 0, the function treats its block as a queue, and works on this many draws at a time. It
    # also gets the argument `count`, the number of real draws, so that it can skip the padding.
    slots: int = 0
    # How many times longer it runs if compiled quickly. Err high where the cost is only a guess.
    quick_slowdown: float = 6


class Build(NamedTuple):
    """One compiled form of a program."""

    block: int
    optimized: bool


class Schedule:
    """The choices for one program, whatever its number of draws."""

    def __init__(self, cost: Cost, cores: int, accelerator: bool) -> None:
        self._cost, self._cores = cost, cores
        if accelerator:  # a small block takes a GPU as long as one that fills it
            self._cost = cost._replace(draw_seconds=cost.draw_seconds / ACCELERATOR_WIDENING)
            sizes, quick = {cost.block * n for n in (1, 8, ACCELERATOR_WIDENING)}, 0
        else:
            widest = max(1, min(cost.block, int(_LONGEST_BLOCK_SECONDS / cost.draw_seconds)))
            sizes = {min(size, widest) for size in (1, 8, 72, 520, 1000, widest)}
            enough = max(1, int(_QUICK_BLOCK_SECONDS / cost.quick_slowdown / cost.draw_seconds))
            quick = min(1 << (enough.bit_length() - 1), widest, _MOST_QUICK_DRAWS)
        if cost.slots:  # a queue skips its padding, so one size serves every number of draws
            sizes, quick = {cost.block}, cost.block
        self._builds = [Build(size, True) for size in sorted(sizes)]
        if cost.quick_slowdown < math.inf and not accelerator:
            self._builds.append(Build(quick, False))

    def fastest(self, draws: int) -> Build:
        """The optimised build that runs this job soonest."""
        optimized = (build for build in self._builds if build.optimized)
        return min(optimized, key=lambda build: self.run_seconds(build, draws))

    def first(self, draws: int) -> Build:
        """The build that answers soonest when nothing is compiled."""
        return min(self._builds, key=lambda b: self._compile(b) + self.run_seconds(b, draws))

    def next(self, draws: int, compiled: Collection[Build], lost: float) -> tuple[Build, float]:
        """The build for a repeated call, and the new total of seconds `lost` on slower builds.

        An existing build is reused until the time lost exceeds the time to compile the fastest one.
        """
        ready = min(compiled, key=lambda build: self.run_seconds(build, draws))
        best = self.fastest(draws)
        lost += max(self.run_seconds(ready, draws) - self.run_seconds(best, draws), 0)
        return (ready, lost) if lost < self._compile(best) else (best, 0.0)

    def draws_per_block(self, build: Build, draws: int) -> int:
        """How many real draws go into each block.

        Usually a block is filled. A queue (`Cost.slots`) skips its padding, so there the draws are
        shared equally among the cores, in blocks short enough for Ctrl-C to be prompt.
        """
        if not self._cost.slots:
            return build.block
        most = max(int(_LONGEST_BLOCK_SECONDS / self._draw_seconds(build)), 4 * self._cost.slots)
        turns = -(-draws // (min(most, build.block) * self._cores))
        return -(-draws // (turns * self._cores))

    def run_seconds(self, build: Build, draws: int) -> float:
        size = self.draws_per_block(build, draws)
        blocks = -(-draws // size)
        turns = -(-blocks // self._cores)
        wasted = min(_BLOCK_DRAWS, self._cost.block - 1) * build.optimized
        return blocks * _BLOCK_SECONDS + turns * self._draw_seconds(build) * (size + wasted)

    def _draw_seconds(self, build: Build) -> float:
        return self._cost.draw_seconds * (1 if build.optimized else self._cost.quick_slowdown)

    def _compile(self, build: Build) -> float:
        return self._cost.compile_seconds * (1 if build.optimized else _QUICK_COMPILE)
