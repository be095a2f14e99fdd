"""Numbers as people type them: 1e4, 10%, -94dBm, 4G, lists, and MATLAB's ranges.

They are parsed as decimals, so that 0:0.1:0.3 ends on 0.3, and 7% is the same number as 0.07.
"""

import math
import re
import warnings
from argparse import ArgumentTypeError
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, DecimalException
from typing import Any

_MOST_IN_A_RANGE = 10_000
_NUMBER_AND_UNIT = re.compile(r"^([-+]?(?:inf(?:inity)?|nan|[\d._]+(?:e[-+]?\d+)?))(.*)", re.I)
# A word of the command line that is a value, and so neither a flag nor a file's name.
_SYMBOLS = r"[-−+\d._e:,;%\[\]\s]|inf|nan|db[mw]?|(?<=\d)[mu]?w|bit/s/hz"
_VALUE = re.compile(rf"(?=.*(\d|inf|nan|[\[\]]))({_SYMBOLS})+|-\.?\d.*|db[mw]?|%", re.I)
# Several numbers, of which only the last has a unit.
_UNIT_ONLY_AT_END = re.compile(r"[^a-df-z%]*\d[ ,][^a-df-z%]*\d(db[mw]?|[mu]?w)", re.I)


@dataclass(frozen=True)
class Quantity:
    """What the numbers of a flag measure. Calling it converts one number to the library's unit.

    Attributes:
        meaning: completes the sentence "Give ...".
        units: how to convert a number from each unit. A number without a unit is taken as it is.
    """

    meaning: str
    units: dict[str, Any]

    def __call__(self, text: str) -> float:
        value, unit = _split(text)
        # Units may be typed in any case, except that MW is not mW.
        known = {name.lower(): convert for name, convert in self.units.items()} | {"": float}
        if unit.lower() not in known or unit.startswith("M"):
            raise ArgumentTypeError(f"the unit of {text!r} does not apply. Give {self.meaning}")
        return float(known[unit.lower()](value))


def _from_db(level: Decimal) -> Decimal:
    return 10 ** (level / 10) if not level.is_finite() or level < 4000 else Decimal("inf")


_DB, _PERCENT = {"dB": _from_db}, {"%": lambda x: x / 100}
_POWERS: dict[str, Any] = _DB | {"dBW": _from_db, "dBm": lambda x: _from_db(x - 30)}
_POWERS |= {"W": float, "mW": lambda x: x / 1000, "uW": lambda x: x / 10**6}
# A rate in dB is the SINR that supports it: rate = log2(1 + SINR).
_RATES = {"bit/s/Hz": float, "dB": lambda x: math.log2(1 + float(_from_db(x)))}
QUANTITIES = {
    "rate": Quantity("a rate in bit/s/Hz, such as 2, or an SINR target, such as 10dB", _RATES),
    "eps": Quantity("a probability, such as 0.05 or 5%", _DB | _PERCENT),
    "snr_db": Quantity("a ratio in dB, such as 20, or set a power with --noise-var", {"dB": float}),
    "noise_var": Quantity("a power over the whole band, such as 0.1 or -94dBm", _POWERS),
    "k_factor": Quantity("a power ratio, such as 100 or 20dB", _DB),
    "error_var": Quantity("a power gain, such as 0.01 or -20dB", _DB | _PERCENT),
    "correlation": Quantity("a number from -1 to 1, such as 0.5", _PERCENT),
    "pilot_snr": Quantity("a power ratio, such as 10 or 10dB", _DB),
    "ageing": Quantity("a correlation from -1 to 1, such as 0.95", _PERCENT),
    "power": Quantity("a power, such as 2, 500mW or 30dBm", _POWERS),
    "weights": Quantity("plain factors, such as 2,1,1", _DB | _PERCENT),
    "path_loss_db": Quantity("losses in dB, such as 0,10 10,0", {"dB": float}),
}


def joined_to_flags(words: list[str]) -> list[str]:
    """Join each flag and its numbers into one word, such as `--noise-var=-94dBm -90dBm`.

    Otherwise argparse would take -94dBm for a flag, and a file name after a list for a value.
    """
    joined: list[str] = []
    for word in words:
        name, equals, value = joined[-1].partition("=") if joined else ("", "", "")
        is_open = re.fullmatch(r"--[\w-]+", name) and (not equals or _VALUE.fullmatch(value))
        if is_open and _VALUE.fullmatch(word):
            joined[-1] += (" " if equals else "=") + word
        else:
            joined.append(word)
    return joined


def count(text: str) -> int:
    """A whole number, which may be written as 1e4."""
    value, unit = _split(text, "a whole number")
    if unit or not value.is_finite() or abs(value) >= 2**63 or value != int(value):
        raise ArgumentTypeError(f"{text!r} is not a whole number")
    return int(value)


def size(text: str) -> int:
    """A number of bytes. As in GNU's tools, 4G and 4GiB are 4 × 1024³, and 4GB is 4 × 1000³."""
    value, unit = _split(text, what := "a size, such as 500M or 4G")
    if not math.isfinite(value) or not (found := re.fullmatch(r"([kmgt]i?)?b?", unit.lower())):
        raise ArgumentTypeError(f"{text!r} is not {what}")
    base = 1000 if found[0][1:] == "b" else 1024
    return int(value * base ** ("kmgt".find(found[0][:1] or "b") + 1))


def each(kind: Callable[[str], Any], who: str = "user") -> Callable[[str], Any]:
    """A parser of one number, or of a tuple of numbers that are joined by commas."""

    def parse(text: str) -> Any:
        if len(words := _words(text, kind)) != 1:
            raise ArgumentTypeError(f"give one value, or one for each {who} joined by commas")
        return tuple(map(kind, words[0])) if len(words[0]) > 1 else kind(words[0][0])

    return parse


def grid(kind: Quantity, is_per_user: bool) -> Callable[[str], list[Any]]:
    """A parser of a list of numbers and ranges. Those that are joined by commas become a tuple.

    With `is_per_user` such a tuple is always one value for each user, so it cannot hold a range.
    """

    def parse(text: str) -> list[Any]:
        values: list[Any] = []
        for items in _words(text, kind):
            if is_per_user and len(items) > 1 and ":" in (word := ",".join(items)):
                raise ArgumentTypeError(
                    f"commas separate users here, so {word!r} cannot be a range"
                )
            numbers = [kind(number) for item in items for number in _expanded(item)]
            values += [tuple(numbers)] if len(items) > 1 else numbers
        if not values:
            raise ArgumentTypeError("give at least one value")
        return values

    return parse


def path_losses(text: str) -> list[list[float]]:
    """A matrix in dB, with commas within a row, and spaces or semicolons between rows."""
    rows = _words(text)
    if ";" in text:
        rows = [[item for word in _words(line) for item in word] for line in text.split(";")]
    if len({len(row) for row in rows}) != 1:
        raise ArgumentTypeError("give rows of equal length, such as 0,10 10,0")
    return [list(map(QUANTITIES["path_loss_db"], row)) for row in rows]


def _words(text: str, kind: Any = None) -> list[list[str]]:
    """Split at spaces, and then at commas. Brackets and semicolons count as spaces."""
    text = re.sub(r"\s*([,:])\s*", r"\1", re.sub(r"[\[\];]", " ", text))
    text = re.sub(r"(?i)\s+(?!inf|nan)(?=[a-z%])", "", text).strip()
    found = _UNIT_ONLY_AT_END.fullmatch(" ".join(text.split()))
    if found and isinstance(kind, Quantity) and kind("2" + found[1]) != 2:
        # In `0 10 20dB` the user may have meant all three in dB, so this is refused. Plain ratios
        # and dB can also be mixed on purpose, so for dB it is only a warning, except in a rate.
        message = f"in {text!r} only the last number is in {found[1]}. Give each number its unit"
        if found[1].lower() != "db" or kind is QUANTITIES["rate"]:
            raise ArgumentTypeError(message)
        warnings.warn(f"{message} if all of them are.", stacklevel=1)
    return [items for word in text.split() if (items := list(filter(None, word.split(","))))]


def _split(text: str, what: str = "a number") -> tuple[Decimal, str]:
    """The number, and the unit after it."""
    try:
        digits, unit = _NUMBER_AND_UNIT.findall(text.strip().replace("−", "-"))[0]
        return +Decimal(digits), unit.strip()
    except (IndexError, DecimalException):
        raise ArgumentTypeError(f"{text!r} is not {what}") from None


def _expanded(word: str) -> list[str]:
    """The numbers of first:last or first:step:last, both ends included, each with the unit."""
    if ":" not in word:
        return [word]
    parts, units = zip(*map(_split, word.split(":")), strict=True)
    if "%" in units and set(units) != {"%"}:
        raise ArgumentTypeError(f"put % after every number of {word!r}, as in 1%:1%:5%")
    first, step, last = parts[0], parts[1] if len(parts) == 3 else Decimal(1), parts[-1]
    # One unit serves the whole range. Between levels in dBm, the step is in dB.
    unit = units[-1] or units[0] or units[1]
    allowed = {"", unit.lower(), "db" if unit.lower().startswith("db") else ""}
    has_one_unit = units[0].lower() in ("", unit.lower()) and units[1].lower() in allowed
    if len(parts) > 3 or not all(map(math.isfinite, parts)) or not float(step) or not has_one_unit:
        raise ArgumentTypeError(
            f"{word!r} is not a range, first:last or first:step:last, in one unit"
        )
    steps = math.floor((last - first) / step)
    if not 0 <= steps < _MOST_IN_A_RANGE:
        problem = "is empty" if steps < 0 else f"has more than {_MOST_IN_A_RANGE:,} values"
        raise ArgumentTypeError(f"{word!r} {problem}: a range is first:step:last, as in MATLAB")
    return [f"{first + n * step}{unit}" for n in range(steps + 1)]
