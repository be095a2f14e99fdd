"""The axis orders in which people save channels, and which of them a given shape could be in.

An order that is guessed here is only ever suggested in a message. It is never used to read a file.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxoutage._files.axes import ANTENNAS, DRAW, LINK, PARTS, USERS, Axes, list_names, with_rank
from jaxoutage._files.messages import option
from jaxoutage._numerics.checks import Shape

# Each user's transmitter, or one entry for all users. None means that k serves k.
Serving = tuple[int, ...] | None

NAMES = (*LINK, PARTS)
_RX_USER, _TX_USER, _RX_ANTENNA, _TX_ANTENNA = LINK
# Larger sizes are read if the user names them, but are more likely to be misplaced draws.
_MOST_USERS, _MOST_RX, _MOST_TX, _LARGE_PANELS = 64, 32, 64, (128, 256)
_MOST_ELEMENTS = 1024  # of one base station's array, when no usual size fits


class NamedShape(NamedTuple):
    """A shape with a name for each axis: one way to understand a stored array."""

    axes: Axes
    shape: Shape

    @classmethod
    def of(cls, axes: Axes, shape: Shape) -> "NamedShape":
        return cls(axes, with_rank(shape, len(axes)))

    def size(self, name: str) -> int:
        """The product of the axes with this name, which is 1 if there are none."""
        return math.prod(n for axis, n in zip(self.axes, self.shape, strict=True) if axis == name)

    def fits(self, serving: Serving, allow_idle: bool = False) -> bool:
        """Whether it has the users and transmitters that `serving` needs.

        With `allow_idle`, there may be more transmitters after the last one that `serving` names.
        """
        users, transmitters = map(self.size, USERS)
        if serving is None:
            return users == transmitters or _TX_USER not in self.axes
        idle = transmitters - max(serving) - 1
        return len(serving) in (1, users) and (idle == 0 or (allow_idle and idle > 0))

    def has_usual_sizes(self) -> bool:
        users, _, rx, tx = map(self.size, LINK)
        return users <= _MOST_USERS and rx <= _MOST_RX and (tx <= _MOST_TX or tx in _LARGE_PANELS)

    def describe_sizes(self) -> str:
        users, transmitters, rx, tx = map(self.size, LINK)
        cells = f" of {transmitters} transmitter(s)" if transmitters != users else ""
        return f"{users} user(s){cells}, Nr = {rx}, Nt = {tx}, {self.size(DRAW)} draw(s)"

    def as_option(self) -> str:
        return option("axes", ",".join(self.axes))


def offer(choices: list[NamedShape]) -> str:
    """What to type for each choice, and the channel that it gives."""
    return ", or ".join(f"{named.as_option()} for {named.describe_sizes()}" for named in choices)


def channel_order(rank: int) -> Axes:
    """The order of Channel's estimate, [..., K, L, Nr, Nt]."""
    return _draws(rank - 4) + LINK


def alternatives(
    read: NamedShape, stored: Shape, is_matlab: bool, serving: Serving
) -> list[NamedShape]:
    """The other usual orders that an `estimate` may have, when it was `read` in Channel's."""
    rank, is_unusual = len(stored), not read.has_usual_sizes()
    if stored[-2:] == (1, 1):  # no other order ends in two axes that were kept at size 1
        return []
    orders = [_sionna_order(rank)] if rank >= 7 or (rank > 4 and is_unusual) else []
    if rank < 7 and (is_matlab or is_unusual):
        orders += [_matlab_order(rank)] + [(*USERS, DRAW)] * (rank == 3)
    if not read.fits(serving) and rank >= 4:  # its idle transmitters may be a downlink's users
        orders.append((*_draws(rank - 3), _RX_USER, *ANTENNAS))

    def gives_other_values(named: NamedShape) -> bool:
        return any(a != b and size > 1 for a, size, b in zip(*named, read.axes, strict=False))

    found = [NamedShape.of(order, stored) for order in orders]
    found = [named for named in found if named.fits(serving) and gives_other_values(named)]
    return [named for named in found if named.has_usual_sizes()] or (found if is_unusual else [])


def with_parts(read: NamedShape, position: int, is_matlab: bool, serving: Serving) -> NamedShape:
    """The likeliest order in which the axis at `position` holds real and imaginary parts."""
    renamed = read._replace(axes=(*read.axes[:position], PARTS, *read.axes[position + 1 :]))
    found = [] if read.axes[position] == DRAW else _likely((), read.shape, is_matlab, True, serving)
    return next((named for named in found if named.axes[position] == PARTS), renamed)


def advice(outer: Shape, inner: Shape, is_matlab: bool, is_real: bool, serving: Serving) -> str:
    """Explain how to name the axes of a cell `outer` of blocks `inner`, or of an array `inner`."""
    found = _likely(outer, inner, is_matlab, is_real, serving)
    if not found and serving is None:  # one base station, on an axis of size 1
        found = [n for n in _likely(outer, inner, is_matlab, is_real, (0,)) if len(n.axes) > 4]
    if not outer and (len(inner) == 2 or not found):
        found += [named for named in _downlinks(inner, is_matlab, serving) if named not in found]
    text = (f"It could be {offer(found)}. " if found else "") + list_names(NAMES)
    if not outer and len(inner) == 2:
        text += (
            " If it is a matrix of K × K blocks, split it and save that as estimate: "
            "H.reshape(K, Nr, K, Nt).swapaxes(1, 2) in NumPy, or "
            "permute(reshape(H, Nr, K, Nt, K), [2 4 1 3]) in MATLAB."
        )
    if serving is None:
        text += " For one base station leave out tx_user, and for several add --serving"
        text += " (serving= in Python)."
    if not any(_TX_USER in named.axes for named in found):
        text += " docs/files.md has recipes for Sionna, DeepMIMO and QuaDRiGa."
    return text


def _likely(
    outer: Shape, inner: Shape, is_matlab: bool, is_real: bool, serving: Serving
) -> list[NamedShape]:
    """The usual orders that give these shapes believable sizes, the likeliest first."""
    orders = list(_usual_orders(len(outer), len(inner), is_matlab))
    # In a real array, an axis of size 2 near either end may hold the real and imaginary parts.
    for place in (len(inner) - 1,) if outer else (len(inner) - 1, 0, 1):
        if is_real and inner[place : place + 1] == (2,):
            rest, at = _usual_orders(len(outer), len(inner) - 1, is_matlab), len(outer) + place
            orders += [(*order[:at], PARTS, *order[at:]) for order in rest]
    found = [NamedShape.of(order, outer + inner) for order in dict.fromkeys(orders)]
    found = [n for n in found if n.fits(serving) and n.has_usual_sizes()]
    found = [n for n in found if n.size(_RX_USER) >= max(2, n.size(_TX_USER))]
    if serving is None:  # nearly any shape could be one base station's, so pairs come first
        found = [n for n in found if _TX_USER in n.axes] or list(filter(_is_like_downlink, found))
    if any(PARTS in named.axes for named in found):  # the two parts are likelier than two draws
        found = [named for named in found if (DRAW, 2) not in zip(*named, strict=True)]
    return found


def _downlinks(shape: Shape, is_matlab: bool, serving: Serving) -> list[NamedShape]:
    """The ways in which an array could be one base station's, however many antennas that has."""
    orders = dict.fromkeys(x for x in _array_orders(len(shape), is_matlab) if _TX_USER not in x)
    found = [named for order in orders if (named := NamedShape(order, shape)).fits(serving)]
    found = [
        n for n in found if n.size(_RX_USER) <= _MOST_USERS and n.size(_RX_ANTENNA) <= _MOST_RX
    ]
    if len(shape) == 2:  # a plain matrix may also have one user, or more users than antennas
        return sorted(found, key=lambda named: named.size(_RX_USER))
    return [n for n in found if _is_like_downlink(n) and n.size(_TX_ANTENNA) <= _MOST_ELEMENTS]


def _is_like_downlink(named: NamedShape) -> bool:
    """Whether the base station has an antenna for each user, and more than any user has."""
    users, _, rx, tx = map(named.size, LINK)
    return users <= tx and rx < tx and len(named.shape) > 2


def _usual_orders(outer: int, inner: int, is_matlab: bool) -> Iterator[Axes]:
    """For a cell with `outer` axes, of blocks with `inner` axes. An array has no outer axes."""
    if inner >= 2:
        block = ANTENNAS + _draws(inner - 2)
        for users in (USERS, (_RX_USER,)):
            if outer >= len(users):
                draws = _draws(outer - len(users))
                yield from (users + draws + block, draws + users + block)
        if outer == 2:
            yield USERS[::-1] + block  # DeepMIMO in MATLAB
    if outer < 2 or inner >= 4:
        yield from (_draws(outer) + order for order in _array_orders(inner, is_matlab))


def _array_orders(rank: int, is_matlab: bool) -> Iterator[Axes]:
    if rank in (2, 3):
        for matrix in (USERS, (_RX_USER, _TX_ANTENNA), (_TX_ANTENNA, _RX_USER)):
            yield from (matrix + _draws(rank - 2), _draws(rank - 2) + matrix)
    if 4 <= rank <= 6:
        yield from [channel_order(rank), _matlab_order(rank)][:: -1 if is_matlab else 1]
    if rank == 4:
        yield from ((DRAW, *USERS, _TX_ANTENNA), (DRAW, _RX_USER, *ANTENNAS))
        yield from ((*ANTENNAS, _RX_USER, DRAW), (_RX_USER, *ANTENNAS, DRAW))  # last: DeepMIMO
    if rank > 4:
        yield _sionna_order(rank)


def _matlab_order(rank: int) -> Axes:
    return ANTENNAS + USERS + _draws(rank - 4)


def _sionna_order(rank: int) -> Axes:
    """A batch, the link, symbols and subcarriers. Sionna's ray tracer gives six axes, no batch."""
    batch = _draws(rank != 6)
    return (*batch, _RX_USER, _RX_ANTENNA, _TX_USER, _TX_ANTENNA, *_draws(rank - 4 - len(batch)))


def _draws(count: int) -> Axes:
    return (DRAW,) * count
