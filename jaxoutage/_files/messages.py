"""Phrases that the messages about files share."""

from collections.abc import Collection

import numpy as np

from jaxoutage._numerics.checks import Shape


def short_list(entries: Collection[str], most: int = 10) -> str:
    """The first entries, joined by commas, and the number of those left out."""
    more = f" and {len(entries) - most} more" if len(entries) > most else ""
    return ", ".join(list(entries)[:most]) + more or "nothing"


def flag(argument: str) -> str:
    """The command's flag for a Python argument, such as --snr-db for snr_db."""
    return "--" + argument.replace("_", "-")


def option(argument: str, value: str) -> str:
    """How to pass a value, both on the command line and in Python."""
    return f'{flag(argument)} {value} ({argument}="{value}" in Python)'


def list_draws(is_listed: np.ndarray) -> str:
    """Such as "draw 2 (user 1), draw 5", from a mask [..., K].

    A draw's first listed user is named, unless all of its users are listed.
    """
    names = []
    for index in map(tuple, np.argwhere(is_listed.any(-1)).tolist()):
        user = "" if is_listed[index].all() else f" (user {is_listed[index].argmax()})"
        names.append(f"draw {index if len(index) > 1 else sum(index)}{user}")
    return short_list(names)


def describe_bad_draws(faults: dict[str, np.ndarray], batch: Shape) -> str:
    """Say which draws are unusable and why. `faults` maps each reason to a mask [..., K]."""
    masks = {why: np.broadcast_to(mask, batch + mask.shape[-1:]) for why, mask in faults.items()}
    is_bad = np.any([mask.any(-1) for mask in masks.values()], 0)
    reasons = (f" In {list_draws(mask)}, {why}." for why, mask in masks.items() if mask.any())
    return (
        f"{is_bad.sum():,} of {is_bad.size:,} draws cannot be used, and get NaN results."
        f"{''.join(reasons)} Draws and users count from 0."
    )
