"""The devices that share a sweep, and agreement among the hosts that own them."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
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
        if self.spans_hosts:
            everywhere = NamedSharding(self.mesh, PartitionSpec())
            tree = jax.jit(_same, out_shardings=everywhere)(jax.block_until_ready(tree))
        return jax.device_get(tree)

    def local_part(self, tree: Any) -> tuple[np.ndarray, Any]:
        """Which rows of sharded arrays this host's devices hold, and those rows in NumPy."""

        def joined(array: jax.Array) -> np.ndarray:
            shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            return np.concatenate([np.asarray(shard.data) for shard in shards])

        rows = self.shard(np.arange(len(jax.tree.leaves(tree)[0]), dtype=np.int32))
        return joined(rows), jax.tree.map(joined, tree)

    def on_all(self, action: Callable[[], Any]) -> list[Any]:
        """Each host's result of `action`, a JSON value, with the lead's first.

        If one host refuses, all raise, so that none is left waiting.
        """
        if not self.spans_hosts:
            return [action()]
        try:
            reply = {"value": action()}
        except Exception as error:
            self._exchange({"error": str(error), "is_os_error": isinstance(error, OSError)})
            raise
        replies = self._exchange(reply)
        for host, reply in enumerate(replies):
            if "error" in reply:
                kind = OSError if reply["is_os_error"] else ValueError
                raise kind(f"Process {host} stopped: {reply['error']}")
        return [reply["value"] for reply in replies]

    def on_lead(self, action: Callable[..., Any], *args: Any) -> Any:
        """`action(*args)`, run on the lead host only, and known to all."""
        return self.on_all(lambda: action(*args) if self.is_lead else None)[0]

    def _exchange(self, value: Any) -> list[Any]:
        """Every host's `value`. Collectives carry only arrays of one shape, hence the padding.

        JAX's `process_allgather` would need every host to have the same number of devices.
        """

        def from_each_host(row: Any) -> list[np.ndarray]:
            rows = self.gather(self.shard(np.broadcast_to(row, (len(self.devices), len(row)))))
            by_host = dict(zip((d.process_index for d in self.devices), rows, strict=True))
            return [by_host[host] for host in sorted(by_host)]

        text = json.dumps(value).encode()
        longest = int(np.max(from_each_host(np.array([len(text)], np.int32))))
        rows = from_each_host(np.frombuffer(text.ljust(longest), np.uint8))
        return [json.loads(row.tobytes()) for row in rows]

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


def _same(tree: Any) -> Any:
    return tree
