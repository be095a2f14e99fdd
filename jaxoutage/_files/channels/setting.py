"""Read from a file which transmitter serves each user, and which signal the receivers decode."""

import numpy as np

from jaxoutage._files.channels.contents import Contents
from jaxoutage._files.channels.misnamed import letters
from jaxoutage._model.channel import SIGNALS

_CURE = "Correct it, or pass --serving (serving= in Python), which counts from 0."


def read_serving(contents: Contents, name: str) -> tuple[int, ...]:
    """Each user's transmitter, counted from 0. A .mat file counts them from 1."""
    stored, first = contents.read_numbers(name), int(contents.archive.is_matlab)
    is_whole = np.isfinite(stored).all() and (stored == stored.real.round()).all()
    if not stored.size or stored.size not in (1, *stored.shape) or not is_whole:
        raise ValueError(
            f"{name} has shape {stored.shape}, but must list one whole number for each user: its "
            f"transmitter, the same in every draw. {_CURE}"
        )
    if stored.real.min() < first:
        rule = "in a .mat file transmitters count from 1" if first else "transmitters count from 0"
        raise ValueError(f"{name} holds {stored.real.min():g}, but {rule}. {_CURE}")
    return tuple(int(number) - first for number in stored.real.flat)


def read_signal(contents: Contents, name: str | None) -> str:
    """The text "true" or "estimated". Anything else is ignored, since `signal` may hold samples."""
    if name and (word := _text(contents, name)) in SIGNALS:
        contents.used.add(name)
        return word
    for other in (other for other in contents.variables if letters(other) == "signal"):
        # In MATLAB, "true" in double quotes is an object, and true without quotes is logical.
        variable = contents.variables[other]
        is_unclear = variable.kind in ("object", "logical") and variable.size == 1
        if is_unclear or _text(contents, other).strip().lower() in SIGNALS:
            contents.warn(
                f"{other} was not read, so the signal is the estimated one. To count, it must be "
                "signal = 'true' or 'estimated', in single quotes, beside the channel. Settle it "
                "with --signal (signal= in Python)."
            )
    return "estimated"


def _text(contents: Contents, name: str) -> str:
    is_text = contents.variables[name].block.kind == "text"
    return (is_text and contents.archive.word(name, contents.is_in_many_structs(name))) or ""
