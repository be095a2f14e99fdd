"""Where the joint ascent starts: the two max-SINR designs, and random beams given their nulls."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import baselines, power
from jaxoutage._design.layout import Layout
from jaxoutage._design.problem import Problem
from jaxoutage._outage.links import Vectors

# Three max-SINR iterations give a random start its nulls. More draw the starts together.
_WARM_UP = 3
# The amplitude of a stream that is turned down, so that the others take no care of it at first.
_FAINT = 0.1
_PATTERNS = 6


def make(problem: Problem, layout: Layout, key: Array, count: int) -> list[Vectors]:
    """Max-SINR, robust max-SINR and `count` random starts, all within the budget."""
    links = problem.links
    top, drawn = baselines.svd(links, layout), layout.random(key, 2 + count)

    def iterate(job: tuple[Array, Vectors, Array]) -> Vectors:
        number, drawn, amplitudes = job
        # Every draw gets the same random starts, so none depends on its place in the batch.
        start = jax.tree.map(lambda a, b: jnp.where(number < 2, a, b[..., None]), top, drawn)
        heard = links._replace(error=links.error * (number > 0))
        iterations = jnp.where(number < 2, baselines.ITERATIONS, _WARM_UP)
        vectors = baselines.max_sinr(heard, start, iterations, amplitudes)[0]
        vectors = power.within_budget(vectors, problem.budget, fill=number >= 2)
        return power.within_budget(vectors._replace(tx=vectors.tx * amplitudes), problem.budget)

    # One after another, so that a single compiled loop serves them all.
    drawn = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), drawn)
    made = lax.map(iterate, (np.arange(2 + count), drawn, _amplitudes(layout, count)))
    return [Vectors(tx, rx) for tx, rx in zip(*made, strict=True)]


def _amplitudes(layout: Layout, count: int) -> Array:
    """[2 + count, K, d, 1, 1]. Every other random start turns some streams down, in rotation.

    The best beams often all but give up on a stream, and ascent from equal powers seldom does.
    """
    place = np.cumsum(layout.live).reshape(layout.live.shape) - 1
    period = min(sum(layout.streams), _PATTERNS)
    faint = [
        (n >= 2) & (n % 2 == 0) & (place % period == n // 2 % period) for n in range(2 + count)
    ]
    return jnp.where(np.array(faint)[..., None], _FAINT, 1)
