"""The devices that share the draws, and the messages between the hosts that own them."""

import base64
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxoutage._numerics import workers
from jaxoutage._numerics.compiling import SEVERAL_HOSTS
from jaxoutage._numerics.dispatch import own_settings
from jaxoutage._runtime import current_device
from jaxoutage._sweep.plan import Chunk


class Cluster:
    """Some devices of this host, or the devices of all hosts.

    Only the lead host writes files and shows progress. Every host must call the same methods in
    the same order, since each call may wait for the others.
    """

    def __init__(self, devices: Sequence[Any] | None) -> None:
        if devices is None:
            # `jax.default_device` may name a device of another kind than JAX's own default.
            device = current_device()
            devices = jax.devices() if device in jax.devices() else [device]
        self.devices = _checked(devices)
        self.local_devices = [d for d in self.devices if d.process_index == jax.process_index()]
        self.spans_hosts = self.local_devices != self.devices
        self.is_lead = not self.spans_hosts or jax.process_index() == 0
        # A host's CPU devices share its cores, all of which one call of our designs already uses.
        is_cpu = self.devices[0].platform == "cpu"
        self.callers = self.local_devices[:1] if is_cpu else self.local_devices
        self._by_draw = NamedSharding(Mesh(np.array(self.devices), "draw"), PartitionSpec("draw"))
        if self.spans_hosts and self.devices != jax.devices():
            raise ValueError("devices must all be on this host, or else be all of jax.devices().")

    def program(self, function: Callable[..., Any], *static: Any) -> Any:
        """`function(per_draw, shared, *static)`, jitted as a function of its first two arguments.

        Each device gets its own rows of `per_draw`, and all of `shared`. The devices do not
        communicate, so each runs its loops only for as long as its own draws need.
        """
        return _program(function, static, self._by_draw, self.spans_hosts)

    @own_settings()
    def shard(self, tree: Any) -> Any:
        """Split among the devices the first axis of arrays that every host has in full."""
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, self._by_draw, x.__getitem__),
            jax.tree.map(np.asarray, tree),
        )

    def gather(self, tree: Any) -> Any:
        """The reverse of `shard`: every host gets the whole arrays, in NumPy."""
        if self.spans_hosts:
            everywhere = NamedSharding(self._by_draw.mesh, PartitionSpec())
            copy = jax.jit(_same, out_shardings=everywhere, compiler_options=SEVERAL_HOSTS)
            tree = copy(jax.block_until_ready(tree))
        return jax.device_get(tree)

    def hosts_of_rows(self, rows: int) -> np.ndarray:
        """For each row of a sharded array, the number of the host that holds it."""
        hosts = np.array([device.process_index for device in self.devices])
        return hosts[np.arange(rows) * len(hosts) // rows]

    def own_rows(self, rows: int) -> list[np.ndarray]:
        """The rows that each of this host's `callers` takes when Python code shares them out."""
        own = np.flatnonzero(self.hosts_of_rows(rows) == jax.process_index())
        return [part for part in np.array_split(own, len(self.callers)) if part.size]

    def side_by_side(self, calls: Sequence[Callable[[], Chunk]]) -> list[Chunk]:
        """Make one call on each of the first `callers`, and return all hosts' chunks in order."""
        found: dict[int, Chunk] = {}
        double = jax.config.values["jax_enable_x64"]

        def call(number: int) -> None:
            # The caller's context does not reach other threads.
            with jax.default_device(self.callers[number]), jax.enable_x64(double):
                found[number] = calls[number]()

        def call_all() -> list[Any]:
            if len(calls) == 1:
                call(0)  # on this thread, where Ctrl-C and a debugger reach it
            elif calls:
                workers.run_all(call, len(calls), len(calls), None)
            return [_packed(found[n]) if self.spans_hosts else found[n] for n in range(len(calls))]

        chunks = [chunk for reply in self.on_all(call_all) for chunk in reply]
        return list(map(_unpacked, chunks)) if self.spans_hosts else chunks

    def on_all(self, action: Callable[..., Any], *args: Any) -> list[Any]:
        """Call `action(*args)` on every host, and return all their results, the lead host's first.

        A result must be a JSON value. If `action` raises on one host, every host raises, so that
        none is left waiting.
        """
        if not self.spans_hosts:
            return [action(*args)]
        try:
            reply = {"value": action(*args)}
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
        """Call `action(*args)` on the lead host alone, and return its result on every host."""
        return self.on_all(lambda: action(*args) if self.is_lead else None)[0]

    def _exchange(self, value: Any) -> list[Any]:
        """Every host's `value`, sent as JSON text that is padded to a common length.

        JAX's `process_allgather` would need every host to have the same number of devices.
        """
        first_rows = np.unique(self.hosts_of_rows(len(self.devices)), return_index=True)[1]

        def from_each_host(row: np.ndarray) -> np.ndarray:
            return self.gather(self.shard(np.tile(row, (len(self.devices), 1))))[first_rows]

        text = json.dumps(value).encode()
        longest = from_each_host(np.array([len(text)], np.int32)).max()
        rows = from_each_host(np.frombuffer(text.ljust(longest), np.uint8))
        return [json.loads(row.tobytes()) for row in rows]


@functools.lru_cache(maxsize=64)
def _program(function: Any, static: Any, by_draw: NamedSharding, spans_hosts: bool) -> Any:
    """It is cached so that a later sweep of the same sizes traces and compiles nothing."""
    mesh, specs = by_draw.mesh, (by_draw.spec, PartitionSpec())
    bound = functools.wraps(function)(lambda *arrays: function(*arrays, *static))
    return jax.jit(
        jax.shard_map(bound, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False),
        in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
        compiler_options=SEVERAL_HOSTS if spans_hosts else None,
    )


def _checked(devices: Any) -> list[Any]:
    chosen = list(devices) if isinstance(devices, Sequence) else []
    if not chosen or not all(isinstance(d, jax.Device) and chosen.count(d) == 1 for d in chosen):
        raise ValueError(
            f"devices must list distinct JAX devices, such as jax.devices()[:2], not {devices!r}."
        )
    return chosen


def _packed(chunk: Chunk) -> dict[str, Any]:
    return {
        n: (x.dtype.str, x.shape, base64.b64encode(x.tobytes()).decode()) for n, x in chunk.items()
    }


def _unpacked(packed: dict[str, Any]) -> Chunk:
    return {
        name: np.frombuffer(base64.b64decode(text), dtype).reshape(shape)
        for name, (dtype, shape, text) in packed.items()
    }


def _same(tree: Any) -> Any:
    return tree
