"""Random beams, for searches to start from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._model.lanes import LaneBeams
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.lanes import stored
from jaxoutage._optimize.spheres import normalize

# Each beam entry's random key comes from a 32-bit label. The label packs the entry's side (transmit
# or receive), user, stream, antenna and start, which can take this many values each.
_FIELDS = (2, 64, 32, 256, 4096)


def random_beams(layout: Layout, key: Array, count: int) -> LaneBeams:
    """`count` random starts of unit beams, one in each lane.

    Each entry has a key of its own, so that it does not depend on how the arrays are padded.
    """
    tx, rx = layout.entries
    shape = (2, *tx.shape[:2], max(tx.shape[2], rx.shape[2]), count)
    # An index too large for its field overflows into a second label.
    parts = np.divmod(np.indices(shape).reshape(len(shape), -1).T, _FIELDS)
    seconds, labels = (np.ravel_multi_index(x.T, _FIELDS).astype(np.uint32) for x in parts)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, labels)
    if seconds.any():
        keys = jnp.where(seconds > 0, jax.vmap(jax.random.fold_in)(keys, seconds), keys)
    draws = jax.vmap(lambda own: jax.random.normal(own, (2,)))(keys).reshape(*shape, 2)
    send, receive = lax.complex(*jnp.unstack(stored(draws), axis=-1))
    beams = LaneBeams(send[:, :, : tx.shape[2]], receive[:, :, : rx.shape[2]])
    return normalize(beams.masked(layout))
