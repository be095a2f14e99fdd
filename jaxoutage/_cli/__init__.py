"""The `jaxoutage` command."""

from jaxoutage._cli.entry import main

__all__ = ["main"]
