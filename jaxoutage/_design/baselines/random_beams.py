"""Random beams, for searches to start from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._model.lanes import LaneBeams
from jaxoutage._model.layout import Layout
from jaxoutage._optimize.spheres import normalize

# An entry's side, user, stream, antenna and start make one 32-bit label, in fields of these sizes.
_FIELDS = (2, 64, 32, 256, 4096)


def random_beams(layout: Layout, key: Array, number: Array | int) -> LaneBeams:
    """The unit beams of the start with this number, in one lane.

    Each entry has a key of its own, so that it does not depend on how the arrays are padded.
    """
    tx, rx = layout.entries
    shape = (2, *tx.shape[:2], max(tx.shape[2], rx.shape[2]), 1)
    # What does not fit in a label's fields makes a second label.
    overflows, fields = np.divmod(np.indices(shape).reshape(len(shape), -1).T, _FIELDS)
    labels = np.ravel_multi_index(fields.T, _FIELDS).astype(np.uint32)
    seconds = np.ravel_multi_index(overflows.T, _FIELDS).astype(np.uint32)
    overflow, field = jnp.divmod(jnp.uint32(number), jnp.uint32(_FIELDS[-1]))

    def entry(label: Array, second: Array) -> Array:
        own = jax.random.fold_in(key, label)
        return jax.random.normal(jnp.where(second > 0, jax.random.fold_in(own, second), own), (2,))

    draws = jax.vmap(entry)(labels + field, seconds + overflow).reshape(*shape, 2)
    send, receive = lax.complex(draws[..., 0], draws[..., 1])
    beams = LaneBeams(send[:, :, : tx.shape[2]], receive[:, :, : rx.shape[2]])
    return normalize(beams.masked(layout))
