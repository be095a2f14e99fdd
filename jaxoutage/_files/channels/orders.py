"""The orders in which people save channels, and which of them a shape could be in."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxoutage._files.axes import ANTENNAS, DRAW, LINK, NAMES_HELP, PARTS, USERS, Axes, spell_option
from jaxoutage._numerics.checks import Shape

Serving = tuple[int, ...] | None  # one entry stands for every user

_RX_USER, _TX_USER, _RX_ANTENNA, _TX_ANTENNA = LINK
_SIONNA = (_RX_USER, _RX_ANTENNA, _TX_USER, _TX_ANTENNA)
_ROWS, _COLUMNS = (_RX_USER, _TX_ANTENNA), (_TX_ANTENNA, _RX_USER)
# Larger sizes are read when they are named, but are likelier to be draws in the wrong place.
_MOST_USERS, _MOST_RX, _MOST_TX, _LARGE_PANELS = 64, 32, 64, (128, 256)

_BLOCK_MATRIX = (
    "If it is a matrix of K × K blocks, split it and save that as estimate: "
    "H.reshape(K, Nr, K, Nt).swapaxes(1, 2) in NumPy, or "
    "permute(reshape(H, Nr, K, Nt, K), [2 4 1 3]) in MATLAB."
)
_CELLS = (
    "For one base station leave out tx_user, and for several add --serving (serving= in Python)."
)
_RECIPES = "docs/files.md has recipes for Sionna, DeepMIMO and QuaDRiGa."


class Reading(NamedTuple):
    """A name for each axis of a shape."""

    axes: Axes
    shape: Shape

    @classmethod
    def of(cls, axes: Axes, shape: Shape) -> "Reading":
        return cls(axes, (shape + (1,) * len(axes))[: len(axes)])

    def size(self, name: str) -> int:
        return math.prod(n for axis, n in zip(self.axes, self.shape, strict=True) if axis == name)

    def fits(self, serving: Serving) -> bool:
        """Whether its users and transmitters are as many as `serving` needs."""
        users, transmitters = map(self.size, USERS)
        if serving is None:
            return users == transmitters or _TX_USER not in self.axes
        return len(serving) in (1, users) and max(serving) < transmitters

    def has_idle(self, serving: Serving) -> bool:
        """Whether it has transmitters beyond the last one that `serving` names."""
        return serving is not None and self.size(_TX_USER) > max(serving) + 1

    def is_plausible(self) -> bool:
        users, _, rx, tx = map(self.size, LINK)
        return users <= _MOST_USERS and rx <= _MOST_RX and (tx <= _MOST_TX or tx in _LARGE_PANELS)

    def moves_values(self, other: "Reading") -> bool:
        """Whether the two differ in more than the names of axes of size 1."""
        pairs = zip(self.axes, other.axes, self.shape, strict=False)
        return any(mine != theirs and size > 1 for mine, theirs, size in pairs)

    def sizes(self) -> str:
        users, transmitters, rx, tx = map(self.size, LINK)
        cells = f" of {transmitters} transmitter(s)" if transmitters != users else ""
        return f"{users} user(s){cells}, Nr = {rx}, Nt = {tx}, {self.size(DRAW)} draw(s)"

    def __str__(self) -> str:
        return f"{spell_option(self.axes)} for {self.sizes()}"


def our_order(rank: int) -> Axes:
    return _draws(rank - 4) + LINK


def rivals(ours: Reading, stored: Shape, is_matlab: bool, serving: Serving) -> list[Reading]:
    """The other usual orders in which an `estimate` may well have been saved."""
    rank = len(stored)
    if stored[-2:] == (1, 1):  # no other order ends in two axes that were kept at size 1
        return []
    is_odd = not ours.is_plausible()
    orders = [_sionnas(rank)] if rank >= 7 or (rank > 4 and is_odd) else []
    if rank < 7 and (is_matlab or is_odd):
        orders += [ANTENNAS + USERS + _draws(rank - 4)] + [(*USERS, DRAW)] * (rank == 3)
    if ours.has_idle(serving) and rank >= 4:
        orders.append((*_draws(rank - 3), _RX_USER, *ANTENNAS))
    readings = [Reading.of(order, stored) for order in orders]
    readings = [r for r in readings if r.fits(serving) and not r.has_idle(serving)]
    readings = [reading for reading in readings if reading.moves_values(ours)]
    return [r for r in readings if r.is_plausible()] or (readings if is_odd else [])


def with_parts(ours: Reading, position: int, is_matlab: bool, serving: Serving) -> Reading:
    """The likeliest reading in which the axis at `position` holds real and imaginary parts."""
    renamed = ours._replace(axes=(*ours.axes[:position], PARTS, *ours.axes[position + 1 :]))
    if ours.axes[position] == DRAW:
        return renamed
    found = examples((), ours.shape, is_matlab, True, serving)
    return next((reading for reading in found if reading.axes[position] == PARTS), renamed)


def examples(
    outer: Shape, inner: Shape, is_matlab: bool, is_real: bool, serving: Serving
) -> list[Reading]:
    """The plausible readings of an array, or of a cell `outer` of blocks, the likeliest first."""
    places = (len(inner) - 1,) if outer else (len(inner) - 1, 0, 1)
    halves = [n for n in places if is_real and inner[n : n + 1] == (2,)]
    found: list[Reading] = []
    for half in (None, *dict.fromkeys(halves)):
        for order in _usual_orders(len(outer), len(inner) - (half is not None), is_matlab):
            if half is not None:
                order = (*order[: len(outer) + half], PARTS, *order[len(outer) + half :])
            found.append(Reading.of(order, outer + inner))
    found = [r for r in found if r.fits(serving) and not r.has_idle(serving) and _is_likely(r)]
    if serving is None:  # nearly any shape could be one base station's, so that comes last
        pairs = [reading for reading in found if _TX_USER in reading.axes]
        found = pairs or [r for r in found if _has_room(r) and len(r.shape) > 2]
    if any(PARTS in reading.axes for reading in found):
        found = [r for r in found if (DRAW, 2) not in zip(r.axes, r.shape, strict=True)]
    return list(dict.fromkeys(found))


def advice(outer: Shape, inner: Shape, is_matlab: bool, is_real: bool, serving: Serving) -> str:
    """How to name the axes of this shape, with only such examples as could be right."""
    found = examples(outer, inner, is_matlab, is_real, serving)
    lines = [f"It could be {', or '.join(map(str, found))}."] if found else []
    if not found and serving is None:
        one_cell = [r for r in examples(outer, inner, is_matlab, is_real, (0,)) if len(r.axes) > 4]
        lines = [f"With --serving 0 (serving=0 in Python), it could be {r}." for r in one_cell]
    lines.append(NAMES_HELP)
    if not outer and len(inner) == 2:
        lines.append(_BLOCK_MATRIX)
    if serving is None:
        lines.append(_CELLS)
    if not any(_TX_USER in reading.axes for reading in found):
        lines.append(_RECIPES)
    return " ".join(lines)


def _draws(count: int) -> Axes:
    return (DRAW,) * count


def _sionnas(rank: int) -> Axes:
    """A batch, the link, symbols and subcarriers. Its ray tracer gives no batch, so six axes."""
    batch = _draws(rank != 6)
    return batch + _SIONNA + _draws(rank - 4 - len(batch))


def _usual_orders(outer: int, inner: int, is_matlab: bool) -> Iterator[Axes]:
    """For a cell with `outer` axes of blocks with `inner`. A plain array has no outer ones."""
    block = ANTENNAS + _draws(inner - 2)
    if outer >= 2 and inner >= 2:
        yield USERS + _draws(outer - 2) + block
        yield _draws(outer - 2) + USERS + block
    if outer and inner >= 2:
        yield (_RX_USER, *_draws(outer - 1), *block)
        yield (*_draws(outer - 1), _RX_USER, *block)
    if outer == 2 and inner >= 2:
        yield USERS[::-1] + block  # DeepMIMO's
    if outer < 2 or inner >= 4:
        yield from (_draws(outer) + order for order in _array_orders(inner, is_matlab))


def _array_orders(rank: int, is_matlab: bool) -> list[Axes]:
    orders: list[Axes] = []
    if rank in (2, 3):
        for core in (USERS, _ROWS, _COLUMNS):
            orders += [core + _draws(rank - 2), _draws(rank - 2) + core]
    if 4 <= rank <= 6:
        orders += [our_order(rank), ANTENNAS + USERS + _draws(rank - 4)][:: -1 if is_matlab else 1]
    if rank == 4:
        orders += [(DRAW, *USERS, _TX_ANTENNA)]
        orders += [(DRAW, _RX_USER, *ANTENNAS), (*ANTENNAS, _RX_USER, DRAW)]
        orders += [(_RX_USER, *ANTENNAS, DRAW)]  # DeepMIMO's
    if rank > 4:
        orders.append(_sionnas(rank))
    return orders


def _is_likely(reading: Reading) -> bool:
    users, transmitters = map(reading.size, USERS)
    return reading.is_plausible() and users > 1 and transmitters <= users


def _has_room(reading: Reading) -> bool:
    """Whether one base station has an antenna for each user, and more than any one of them."""
    users, _, rx, tx = map(reading.size, LINK)
    return users <= tx and rx < tx
