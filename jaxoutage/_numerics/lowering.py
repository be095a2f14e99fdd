"""Programs kept on disk before they are compiled. JAX's own cache still traces and lowers each.

A wrong hit would be a wrong number, so a program is kept only if `identity` can name all that
went into it. Entries are StableHLO, in the format of `jax.export`.
"""

import ast
import os
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from jaxoutage._runtime import cache, identity


def lower(jitted: Any, static: Any, arguments: tuple[Any, ...], platform: str) -> Any:
    """`jitted.lower(static, *arguments)`, with no tracing if an earlier process has done that."""
    folder = cache.lowered_folder()
    name = folder and identity.of_program(static, (describe(arguments), platform))
    if folder is None or name is None:
        return jitted.lower(static, *arguments)
    exported = _read(folder / name)
    if exported is None:
        try:
            entry = _export(jitted, static, arguments, platform)
        except (NotImplementedError, ValueError):  # JAX exports only some routines and types
            return jitted.lower(static, *arguments)
        _write(folder / name, entry)
        # Run what the next process will read, so that it finds this one's compiled program.
        exported = jax.export.deserialize(entry)

    def program(*arguments: Any) -> Any:
        return exported.call(*jax.tree.leaves(arguments))

    return jax.jit(program).lower(*arguments)


def describe(arguments: Any) -> Any:
    """All that a trace can see of a pytree of arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in leaves)


def allow_as_result(node: type) -> None:
    """Let a kept program return this pytree, whose static fields must be literals."""
    with suppress(ValueError):  # its module has been reloaded, and its programs are not kept
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"jaxoutage.{node.__name__}",
            serialize_auxdata=lambda static: repr(static).encode(),
            deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
        )


def _export(jitted: Any, static: Any, arguments: tuple[Any, ...], platform: str) -> bytearray:
    leaves, structure = jax.tree.flatten(arguments)
    of_leaves = jax.jit(lambda *leaves: jitted(static, *jax.tree.unflatten(structure, leaves)))
    return jax.export.export(of_leaves, platforms=[platform])(*leaves).serialize()


def _read(path: Path) -> Any:
    try:
        return jax.export.deserialize(bytearray(zlib.decompress(path.read_bytes())))
    except (OSError, zlib.error):  # zlib's checksum shows any damage
        return None


def _write(path: Path, entry: bytearray) -> None:
    """Whole or not at all. With no room or no permission, the next process just traces again."""
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_bytes(zlib.compress(entry, 1))
            os.replace(Path(scratch, path.name), path)
