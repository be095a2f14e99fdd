"""Where the joint ascent starts: the two max-SINR designs, and random beams given their nulls."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import budgets
from jaxoutage._design.baselines import max_sinr, precoders
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._optimize.spheres import normalize

# Three max-SINR iterations give a random start its nulls. More draw the starts together.
_WARM_UP = 3
# The amplitude of a stream that is turned down, so that the others take no care of it at first.
_FAINT = 0.1
_PATTERNS = 6
# Side, user, stream, antenna and lane, packed into the 32 bits that a key can fold in.
_INDEX_STRIDES = 2 ** np.array([31, 25, 20, 12, 0], np.int64)


def make(
    channel: LaneChannel, budget: Array | None, key: Array, noises: list[float]
) -> list[LaneBeams]:
    """Max-SINR, robust max-SINR and random starts, all at the full budget.

    There is one for each of `noises`, the factor on the noise that it is made for.
    """
    channel, layout, count = precoders.with_stand_ins(channel), channel.layout, len(noises) - 2
    if budget is not None:
        channel = budgets.split_equally(channel, budget)[0]
    top, drawn = precoders.svd(channel), random_beams(layout, key, 2 + count)

    def iterate(job: tuple[Array, LaneBeams, Array, Array]) -> LaneBeams:
        number, drawn, amplitudes, noise = job
        # Every draw gets the same random starts, so none depends on its place in the batch.
        start = jax.tree.map(lambda a, b: jnp.where(number < 2, a, b[..., None]), top, drawn)
        believed = channel._replace(error=channel.error * (number > 0), noise=channel.noise * noise)
        iterations = jnp.where(number < 2, max_sinr.ITERATIONS, _WARM_UP)
        beams = max_sinr.iterate(believed, start, iterations, amplitudes).beams
        if budget is None:
            return beams
        beams = budgets.within_budget(layout, beams, budget, fill=True)
        return beams._replace(tx=beams.tx * amplitudes)

    # One after another, so that a single compiled loop serves them all.
    drawn = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), drawn)
    jobs = (np.arange(2 + count), drawn, _amplitudes(layout, count), jnp.array(noises, float))
    made = lax.map(iterate, jobs)
    return [LaneBeams(tx, rx) for tx, rx in zip(*made, strict=True)]


def random_beams(layout: Layout, key: Array, count: int) -> LaneBeams:
    """`count` lanes of unit beams. An entry depends on its indices, not on any padding."""
    tx, rx = layout.entries
    indices = np.indices((2, *tx.shape[:2], max(tx.shape[2], rx.shape[2]), count))
    labels = np.tensordot(_INDEX_STRIDES, indices, 1).astype(np.uint32)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, labels.ravel())
    draws = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys).reshape(*labels.shape, 2)
    send, receive = lax.complex(draws[..., 0], draws[..., 1])
    beams = LaneBeams(send[:, :, : tx.shape[2]], receive[:, :, : rx.shape[2]])
    return normalize(beams.masked(layout))


def _amplitudes(layout: Layout, count: int) -> Array:
    """[2 + count, K, d, 1, 1]. Every other random start turns some streams down, in rotation.

    The best beams often all but give up on a stream, and ascent from equal powers seldom does.
    """
    place = np.cumsum(layout.live).reshape(layout.live.shape) - 1
    period = min(sum(layout.streams), _PATTERNS)
    faint = [
        (n >= 2) & (n % 2 == 0) & (place % period == n // 2 % period) for n in range(2 + count)
    ]
    return jnp.asarray(np.where(np.array(faint)[..., None], _FAINT, 1), float)
