"""Choose the variable that holds the channel, and notice others that were meant to be read."""

import difflib
import re
from typing import NamedTuple

from jaxoutage._files.channels.contents import FIELDS, Contents, last_name
from jaxoutage._files.containers.archive import short_list
from jaxoutage._files.containers.nodes import CELL, NUMERIC, UNREADABLE, Variable
from jaxoutage._model.channel import Channel

_PICK = "--variable NAME (variable= in Python)"
_CHANNEL_NAME = re.compile(r"h(_.*|hat|est|all|s|[A-Z0-9].*)?|H.*|(?i:.*(chan|csi|estimate).*)")
_SIDES = {"tx_corr": "tx|t|transmit|transmitter|bs", "rx_corr": "rx|r|receive|receiver|ue"}
_CORRELATION = "corr?|corrs|correl|correlations?|cov|covar|covariances?"
_FILLER = "err|error|e|matrix|mat|spatial"


class _Looks(NamedTuple):
    """What makes a variable look like a channel."""

    is_complex: bool
    is_named: bool
    axes: int

    @classmethod
    def of(cls, name: str, variable: Variable) -> "_Looks":
        is_named = bool(_CHANNEL_NAME.fullmatch(last_name(name)))
        return cls(variable.is_complex, is_named, sum(size > 1 for size in variable.full_shape))

    def outranks(self, other: "_Looks") -> bool:
        """Whether it is ahead on some count and behind on none. A name excuses fewer axes."""
        if self.is_named > other.is_named:
            return self.is_complex >= other.is_complex
        return self != other and all(a >= b for a, b in zip(self, other, strict=True))


def choose_variable(contents: Contents, variable: str | None) -> str:
    """The variable asked for, else `estimate`, else the only one that looks like a channel."""
    if variable is not None:
        return _asked_for(contents, str(variable))
    if "estimate" in contents.variables:
        return "estimate"
    found = contents.variables
    others = {name: entry for name, entry in found.items() if last_name(name) not in FIELDS}
    for name, entry in others.items():
        if entry.kind == UNREADABLE:
            contents.archive.inspect(name)  # it may be the channel, so its fault is the error
    if len(others) == 1:
        return next(iter(others))
    looks = {n: _Looks.of(n, e) for n, e in others.items() if _could_be_channel(n, e)}
    likely = _likeliest(contents, looks)
    if len(likely) > 1:
        listed = _list({name: found[name] for name in likely})
        raise ValueError(
            f"several variables could be the channel: {listed}. Pick one with {_PICK}."
        )
    if not likely:
        raise ValueError(
            f"it has no `estimate`, and nothing else looks like a channel: it holds {_list(found)}."
            f" Save the channel as a variable of its own, or pick one with {_PICK}."
        )
    (name,) = likely
    if rivals := [n for n in looks if n != name and not looks[name].outranks(looks[n])]:
        contents.archive.doubt(
            f"{name} was taken for the channel, but {_list({n: found[n] for n in rivals})} could "
            f"be it. Settle it with {_spell(rivals[0])} or {_spell(name)}."
        )
    return name


def misspelling_of(contents: Contents, field: str) -> list[str]:
    """The variables that were not read, but are named nearly as `field` is."""
    unread = (name for name in contents.variables if name not in contents.used)
    return [name for name in unread if _resembles(name, field)]


def doubt_unread(contents: Contents, name: str, channel: Channel, settled: set[str]) -> None:
    """Note what seems meant as an optional field, or as the imaginary part, but was left out."""
    for field in ("tx_corr", "rx_corr", "rx_antennas", "tx_antennas", "serving"):
        if field in settled:
            continue
        suspects = misspelling_of(contents, field)
        if field in _SIDES:
            antennas = channel.estimate.shape[-1 if field == "tx_corr" else -2]
            suspects += _correlations(contents, field, antennas, bool(settled & set(_SIDES)))
        if suspects := list(dict.fromkeys(suspects)):
            contents.used.update(suspects)
            effect = ", so the errors on that side are white" if field in _SIDES else ""
            contents.archive.doubt(
                f"{short_list(suspects)} was not read{effect}. If it is meant as {field}, save it "
                "under exactly that name, beside the channel. If not, leave it out of the file."
            )
    halves = re.compile(re.escape(name) + "_?im(ag|aginary)?", re.IGNORECASE)
    if not contents.inspect(name).is_complex:
        for other in filter(halves.fullmatch, contents.variables):
            contents.archive.doubt(
                f"{name} is real, and {_list({other: contents.variables[other]})} was not read as "
                "its imaginary part. If it is that, save both as real arrays of one shape."
            )


def _asked_for(contents: Contents, variable: str) -> str:
    name = variable
    if not contents.has(name):  # as in /runs/H, or link(k, i).H
        name = re.sub(r"[({][A-Za-z:, ]*[)}]", "", name).strip("/").replace("/", ".")
    if not contents.has(name):
        raise ValueError(
            f"it has no variable {variable!r}, only {_list(contents.variables)}. Pick one with "
            f"{_PICK}."
        )
    for whole, parts in contents.pairs.items():
        if name != whole and name in (parts.real, parts.imag):
            verdict = "Both were read" if parts.is_certain else f"Only {name} was read"
            contents.archive.doubt(
                f"{parts.real} and {parts.imag} are named as the parts of one complex array. "
                f"{verdict}. Ask for that array with {_spell(whole)}."
            )
            return whole if parts.is_certain else name
    return name


def _likeliest(contents: Contents, looks: dict[str, _Looks]) -> list[str]:
    """Among plain variables shapes alone decide, as they always have. Looks only add a doubt."""
    plain = [n for n in looks if n in contents.archive.names or n in contents.pairs]
    spans = {name: _spans(contents.variables[name]) for name in plain}
    if deep := [name for name in plain if spans[name] >= 3]:
        return deep
    if inner := [name for name in looks if last_name(name) == "estimate"]:
        return inner
    best = [n for n in looks if not any(other.outranks(looks[n]) for other in looks.values())]
    flat = [name for name in plain if spans[name] == 2]
    # A real matrix, such as the users' positions, gives way to a channel in a struct or a cell.
    is_minor = not any(
        looks[n].is_complex or looks[n].is_named or contents.inspect(n).kind == CELL for n in flat
    )
    return best if not flat or (is_minor and all(looks[n].is_named for n in best)) else flat


def _spans(variable: Variable) -> int:
    """The axes of an array or of a cell with two equal ones; 0 for a vector or another cell."""
    shape = variable.shape
    if sum(size > 1 for size in shape) < 2 and len(shape) < 3:
        return 2 if (variable.kind, shape) == (CELL, (1, 1)) else 0
    if variable.kind == CELL:
        return len(shape) + 2 if len(set(shape)) < len(shape) else 0
    return len(shape)


def _could_be_channel(name: str, variable: Variable) -> bool:
    if variable.block.kind not in (NUMERIC, CELL) or any(_resembles(name, f) for f in FIELDS):
        return False
    return _spans(variable) > 0 or _Looks.of(name, variable).axes >= 2


def _resembles(path: str, field: str) -> bool:
    name, wanted = letters(path), letters(field)
    if name in map(letters, FIELDS):
        return name == wanted
    if field not in _SIDES:
        return name in (wanted + "s", wanted + "iance")
    side, word = f"({_SIDES[field]})({_FILLER})?", f"({_CORRELATION})({_FILLER})?"
    if re.fullmatch(f"({_FILLER})?({side}{word}|{word}{side})(real|imag|re|im)?", name):
        return True
    return name[:2] == wanted[:2] and bool(difflib.get_close_matches(name, [wanted], cutoff=0.8))


def _correlations(contents: Contents, field: str, antennas: int, has_either: bool) -> list[str]:
    """Unread N × N matrices with a paper's name for a correlation, such as R_tx or Sigma."""
    side = f"({_SIDES[field]})" if has_either else f"({_SIDES[field]})?"
    pattern = f"({_FILLER})?(r|c|sigma|{_CORRELATION})({_FILLER})?{side}"
    return [
        name
        for name, variable in contents.variables.items()
        if name not in contents.used
        and re.fullmatch(pattern, letters(name))
        and variable.block.kind == NUMERIC
        and antennas > 1
        and (antennas, antennas) in (variable.block.shape[:2], variable.block.shape[-2:])
    ]


def letters(path: str) -> str:
    return re.sub(r"[_ -]", "", last_name(path)).lower()


def _spell(name: str) -> str:
    return f'--variable {name} (variable="{name}" in Python)'


def _list(variables: dict[str, Variable]) -> str:
    return short_list([f"{name} [{variable}]" for name, variable in variables.items()])
