"""Who serves whom, and which signal is meant: from the arguments, or else from the file."""

from typing import Any

import numpy as np

from jaxoutage._files.axes import USERS
from jaxoutage._files.channels.choice import letters
from jaxoutage._files.channels.contents import Contents
from jaxoutage._files.channels.estimates import Estimate
from jaxoutage._files.channels.fields import read_numbers
from jaxoutage._files.channels.orders import Serving
from jaxoutage._files.containers.nodes import TEXT
from jaxoutage._model.channel import SIGNALS
from jaxoutage._model.fields import checked_serving
from jaxoutage._numerics import checks

_OVERRIDE = "or pass --serving (serving= in Python), which counts from 0"


def checked_arguments(serving: Any, signal: str | None) -> Serving:
    """Check both before the file is opened, so that it is not blamed, and return the serving."""
    if signal is not None:
        checks.require_choice("signal", signal, SIGNALS)
    if serving is None:
        return None
    listed = np.atleast_1d(serving)
    return checked_serving(listed, max(listed.shape[-1], 1), None)


def read_serving(contents: Contents, name: str | None) -> Serving:
    """Counted from 0. A .mat file counts from 1."""
    if name is None:
        return None
    stored, first = read_numbers(contents, name), int(contents.archive.is_matlab)
    numbers = stored.ravel()
    is_whole = np.isfinite(numbers).all() and (numbers == numbers.real.round()).all()
    if not numbers.size or stored.size not in (1, *stored.shape) or not is_whole:
        raise ValueError(
            f"{name} has shape {stored.shape}, but must list one whole number for each user: its "
            f"transmitter, the same in every draw. Correct it, {_OVERRIDE}."
        )
    if numbers.real.min() < first:
        where = "in a .mat file transmitters count from 1" if first else "transmitters count from 0"
        raise ValueError(
            f"{name} holds {numbers.real.min():g}, but {where}. Correct it, {_OVERRIDE}."
        )
    return tuple(int(number) - first for number in numbers.real)


def for_each_user(serving: Serving, estimate: Estimate) -> Serving:
    if serving is None and USERS[1] not in estimate.axes:
        serving = (0,)
    return serving * estimate.links.shape[-4] if serving and len(serving) == 1 else serving


def read_signal(contents: Contents, name: str | None) -> str:
    """Only one of the two words counts, since `signal` is also a usual name for samples."""
    word = _word(contents, name) if name else None
    if name and word in SIGNALS:
        contents.used.add(name)
        return word
    for other, variable in contents.variables.items():
        if letters(other) != "signal":
            continue
        # MATLAB's "true" in double quotes is an object, and true without quotes is logical.
        is_unclear = variable.kind in ("object", "logical") and variable.size == 1
        if is_unclear or (_word(contents, other) or "").strip().lower() in SIGNALS:
            contents.archive.doubt(
                f"{other} was not read, so the signal is the estimated one. To count, it must be "
                "signal = 'true' or 'estimated', in single quotes, beside the channel. Settle it "
                "with --signal (signal= in Python)."
            )
    return "estimated"


def _word(contents: Contents, name: str) -> str | None:
    if contents.variables[name].block.kind != TEXT:
        return None
    return contents.archive.word(name, of_each_struct=contents.is_repeated(name))
