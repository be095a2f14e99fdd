"""Choose the variable that holds the channel."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxoutage._files.channels.contents import FIELDS, Contents, last_name
from jaxoutage._files.channels.misnamed import resembles
from jaxoutage._files.containers.nodes import Variable
from jaxoutage._files.messages import option, short_list

_PICK = "--variable NAME (variable= in Python)"
_CHANNEL_NAME = re.compile(r"h(_.*|hat|est|all|s|[A-Z0-9].*)?|H.*|(?i:.*(chan|csi|estimate).*)")
# Subscripts that mean every entry, as in link(k, i).H, and those that pick one, as in H{2, 1}.
_EVERY_ENTRY = re.compile(r"[({][A-Za-z:, ]*[)}]")
ONE_ENTRY = re.compile(r"[({] *(\d+(?: *, *\d+)*) *[)}]")


class _Evidence(NamedTuple):
    """Signs of a channel: complex values, a likely name, and the number of axes longer than 1."""

    is_complex: bool
    has_channel_name: bool
    axes: int

    @classmethod
    def of(cls, name: str, variable: Variable) -> "_Evidence":
        is_named = bool(_CHANNEL_NAME.fullmatch(last_name(name)))
        return cls(variable.is_complex, is_named, sum(size > 1 for size in variable.full_shape))

    @property
    def signs(self) -> int:
        return self.is_complex + self.has_channel_name

    def is_stronger(self, other: "_Evidence") -> bool:
        """Whether it is ahead in one respect and behind in none. A name outweighs more axes."""
        if self.has_channel_name > other.has_channel_name:
            return self.is_complex >= other.is_complex
        return self != other and all(a >= b for a, b in zip(self, other, strict=True))


def choose_variable(contents: Contents, variable: str | None) -> str:
    """The variable that was asked for, else `estimate`, else the only likely channel."""
    if variable is not None:
        return _asked_for(contents, str(variable))
    if "estimate" in contents.variables:
        return "estimate"
    found = {n: v for n, v in contents.variables.items() if last_name(n) not in FIELDS}
    for name in found:
        contents.inspect(name)  # raises if it is damaged, since it may be the channel
    if len(found) == 1:
        return next(iter(found))
    evidence = {n: _Evidence.of(n, v) for n, v in found.items() if _could_be_channel(n, v)}
    if not (likely := _likeliest(contents, evidence)):
        raise ValueError(
            f"it has no `estimate`, and nothing else looks like a channel: it holds "
            f"{_list(contents, contents.variables)}. Save the channel as a variable of its own, or "
            f"pick one with {_PICK}."
        )
    name = likely[0]
    leaders = [evidence[candidate] for candidate in likely]
    possible = [n for n in evidence if not all(e.is_stronger(evidence[n]) for e in leaders)]
    if len(likely) > 1:
        names = _list(contents, dict.fromkeys(likely + possible))
        raise ValueError(f"several variables could be the channel: {names}. Pick one with {_PICK}.")
    if others := _likeliest_first(contents, [other for other in possible if other != name]):
        contents.warn(
            f"{name} was taken for the channel, but {_list(contents, others)} could be it. Settle "
            f"it with {option('variable', others[0])} or {option('variable', name)}."
        )
    return name


def _asked_for(contents: Contents, variable: str) -> str:
    """The name for what the user typed, such as ch.H, /ch/H, link(k, i).H or H{2}.

    A subscript that picks one entry is applied to the archive, and left out of the name.
    """
    pieces = [variable]
    if not contents.has(variable):
        pieces = ONE_ENTRY.split(_EVERY_ENTRY.sub("", variable).strip("/").replace("/", "."))
    name = pieces[0]
    for subscripts, rest in zip(pieces[1::2], pieces[2::2], strict=True):
        if contents.has(name):
            pair = next((p[:2] for whole, p in contents.pairs.items() if name in (whole, *p)), ())
            for part in pair or [name]:
                contents.archive.select(part, tuple(map(int, subscripts.split(","))))
            contents.list_variables()
        name += rest
    if not contents.has(name):
        names = _list(contents, contents.variables)
        raise ValueError(f"it has no variable {variable!r}, only {names}. Pick one with {_PICK}.")
    for whole, parts in contents.pairs.items():
        if name != whole and name in (parts.real, parts.imag):
            verdict = "Both were read" if parts.is_certain else f"Only {name} was read"
            contents.warn(
                f"{parts.real} and {parts.imag} are named as the parts of one complex array. "
                f"{verdict}. Ask for that array with {option('variable', whole)}."
            )
            return whole if parts.is_certain else name
    return name


def _likeliest(contents: Contents, evidence: dict[str, _Evidence]) -> list[str]:
    """The candidates that are most likely to be the channel.

    Among the variables at the top of the file, choose by shape: arrays of three or more axes come
    before matrices. A name or a type that points to another variable only causes a warning.
    """
    at_top = (n for n in evidence if n in contents.archive.names or n in contents.pairs)
    ranks = {name: _rank_as_channel(contents.variables[name]) for name in at_top}
    arrays = [name for name, rank in ranks.items() if rank >= 3]
    if found := arrays or [name for name in evidence if last_name(name) == "estimate"]:
        return found
    best = [n for n in evidence if not any(e.is_stronger(evidence[n]) for e in evidence.values())]
    matrices = [name for name, rank in ranks.items() if rank == 2]
    # A real matrix, such as the users' positions, loses to a channel inside a struct or a cell.
    are_plain = not any(evidence[n].signs or contents.inspect(n).kind == "cell" for n in matrices)
    are_named = all(evidence[name].has_channel_name for name in best)
    return best if not matrices or (are_plain and are_named) else matrices


def _rank_as_channel(variable: Variable) -> int:
    """The number of axes it would have as a channel, or 0 if its shape does not suggest one.

    A vector does not suggest one. A cell does if two of its sizes are equal, as in H{k, i}.
    """
    shape = variable.shape
    if sum(size > 1 for size in shape) < 2 and len(shape) < 3:
        return 2 if (variable.kind, shape) == ("cell", (1, 1)) else 0
    if variable.kind == "cell":
        return len(shape) + 2 if len(set(shape)) < len(shape) else 0
    return len(shape)


def _could_be_channel(name: str, variable: Variable) -> bool:
    if variable.block.kind not in ("numeric", "cell") or any(resembles(name, f) for f in FIELDS):
        return False
    return _rank_as_channel(variable) > 0 or _Evidence.of(name, variable).axes >= 2


def _likeliest_first(contents: Contents, names: Collection[str]) -> list[str]:
    found = {name: _Evidence.of(name, contents.variables[name]) for name in names}
    return sorted(names, key=lambda name: (found[name].signs, found[name].axes), reverse=True)


def _list(contents: Contents, names: Collection[str]) -> str:
    """Names with their kinds and shapes. A long list is cut, so the likeliest come first."""
    return short_list([f"{n} [{contents.variables[n]}]" for n in _likeliest_first(contents, names)])
