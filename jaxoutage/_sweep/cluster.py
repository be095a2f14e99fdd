"""The devices that share a sweep, and agreement among the hosts that own them."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


class Cluster:
    """Devices on one host or on all. The lead host alone touches files and shows progress.

    Every host must make the same calls in the same order.
    """

    def __init__(self, devices: Sequence[Any] | None) -> None:
        self.devices = jax.devices() if devices is None else _checked(devices)
        self.mesh = Mesh(np.array(self.devices), ("draw",))
        self.local_devices = [d for d in self.devices if d.process_index == jax.process_index()]
        self.spans_hosts = self.local_devices != self.devices
        self.is_lead = not self.spans_hosts or jax.process_index() == 0
        if self.spans_hosts and self.devices != jax.devices():
            raise ValueError("devices must all be on this host, or else be all of jax.devices().")

    def shard(self, tree: Any) -> Any:
        """Split the first axis of arrays that every host has in full."""
        return self._place(tree, PartitionSpec("draw"))

    def replicate(self, tree: Any) -> Any:
        return self._place(tree, PartitionSpec())

    def gather(self, tree: Any) -> Any:
        """Sharded arrays in full, as NumPy arrays on every host."""
        if not self.spans_hosts:
            return jax.device_get(tree)
        return multihost_utils.process_allgather(jax.block_until_ready(tree), tiled=True)

    def on_all(self, action: Callable[[], Any]) -> list[Any]:
        """Each host's result of `action`, a JSON value, with the lead's first.

        If one host refuses, all raise, so that none is left waiting.
        """
        if not self.spans_hosts:
            return [action()]
        try:
            reply = {"value": action()}
        except (OSError, ValueError) as error:
            _exchange({"error": str(error), "is_os_error": isinstance(error, OSError)})
            raise
        replies = _exchange(reply)
        for host, reply in enumerate(replies):
            if "error" in reply:
                kind = OSError if reply["is_os_error"] else ValueError
                raise kind(f"Process {host} stopped: {reply['error']}")
        return [reply["value"] for reply in replies]

    def on_lead(self, action: Callable[..., Any], *args: Any) -> Any:
        """`action(*args)`, run on the lead host only, and known to all."""
        return self.on_all(lambda: action(*args) if self.is_lead else None)[0]

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__),
            jax.tree.map(np.asarray, tree),
        )


def _checked(devices: Any) -> list[Any]:
    chosen = list(devices) if isinstance(devices, Sequence) else []
    if not chosen or not all(isinstance(d, jax.Device) and chosen.count(d) == 1 for d in chosen):
        raise ValueError(
            f"devices must list distinct JAX devices, such as jax.devices()[:2], not {devices!r}."
        )
    return chosen


def _exchange(value: Any) -> list[Any]:
    """Every host's `value`. Collectives carry only arrays of one shape, hence the padding."""
    text = json.dumps(value).encode()
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    rows = multihost_utils.process_allgather(np.frombuffer(text.ljust(longest), np.uint8))
    return [json.loads(row.tobytes()) for row in rows]
