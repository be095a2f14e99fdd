"""Warn of variables that were not read, but whose names suggest that they were meant to be."""

import difflib
import re
from collections.abc import Collection, Iterator

from jaxoutage._files.channels.contents import FIELDS, Contents, last_name
from jaxoutage._files.messages import short_list
from jaxoutage._numerics.checks import Shape

# Regular expressions for the words from which people build the name of a correlation.
_SIDES = {"tx_corr": "tx|t|transmit|transmitter|bs", "rx_corr": "rx|r|receive|receiver|ue"}
_CORRELATION = "corr?|corrs|correl|correlations?|cov|covar|covariances?"
_FILLER = "(err|error|e|matrix|mat|spatial)?"


def warn_of_unread(contents: Contents, name: str, shape: Shape, known: Collection[str]) -> None:
    """Warn of what may be an optional field, or the imaginary part of the estimate `name`.

    `shape` is the estimate's, [..., Nr, Nt]. The fields in `known` already have their values.
    """
    for field in ("tx_corr", "rx_corr", "rx_antennas", "tx_antennas", "serving"):
        antennas = shape[-1 if field == "tx_corr" else -2]
        matrices = set(_correlations(contents, field, antennas, bool({*known} & {*_SIDES})))
        suspects = [n for n in contents.unused() if resembles(n, field) or n in matrices]
        if suspects and field not in known:
            contents.used.update(suspects)
            effect = ", so the errors on that side are white" if field in _SIDES else ""
            contents.warn(
                f"{short_list(suspects)} was not read{effect}. If it is meant as {field}, save it "
                "under exactly that name, beside the channel. If not, leave it out of the file."
            )
    for other, variable in contents.variables.items():
        is_named_so = re.fullmatch(re.escape(name) + "_?im(ag|aginary)?", other, re.IGNORECASE)
        if is_named_so and not contents.inspect(name).is_complex:
            contents.warn(
                f"{name} is real, and {other} [{variable}] was not read as its imaginary part. If "
                "it is that, save both as real arrays of one shape."
            )


def resembles(path: str, field: str) -> bool:
    """Whether a variable's name is another spelling of `field`, as NoiseVar is of noise_var."""
    name, wanted = letters(path), letters(field)
    if name in map(letters, FIELDS):
        return name == wanted
    if field not in _SIDES:
        return name in (wanted + "s", wanted + "iance")
    side, word = f"({_SIDES[field]}){_FILLER}", f"({_CORRELATION}){_FILLER}"
    if re.fullmatch(f"{_FILLER}({side}{word}|{word}{side})(real|imag|re|im)?", name):
        return True
    return name[:2] == wanted[:2] and bool(difflib.get_close_matches(name, [wanted], cutoff=0.8))


def letters(path: str) -> str:
    """The last name in a path, in lower case and without separators."""
    return re.sub(r"[_ -]", "", last_name(path)).lower()


def _correlations(contents: Contents, field: str, size: int, needs_side: bool) -> Iterator[str]:
    """The `size` × `size` matrices that have a paper's name for `field`, such as R_tx.

    A name without a side, such as R or Sigma, counts only if `needs_side` is false.
    """
    side = f"({_SIDES.get(field)})" + ("" if needs_side else "?")
    pattern = f"{_FILLER}(r|c|sigma|{_CORRELATION}){_FILLER}{side}"
    for name, block in ((n, v.block) for n, v in contents.variables.items() if field in _SIDES):
        is_square = size > 1 and (size, size) in (block.shape[:2], block.shape[-2:])
        if is_square and block.kind == "numeric" and re.fullmatch(pattern, letters(name)):
            yield name
