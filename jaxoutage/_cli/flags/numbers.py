"""Numbers as people type them: 1e4, 10%, 20dB, 4G, lists, and MATLAB's ranges."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from decimal import Decimal, DecimalException
from typing import Any

_MOST_IN_A_RANGE = 10_000
_NUMERIC = re.compile(r"(?=.*(\d|inf|nan|[\[\]]))([-−+\d._e:,;%\[\]\s]|inf|nan|db)+", re.IGNORECASE)
_BYTES = re.compile(r"(.*?)\s*(?:([kmgt])(i?b|i)?|b)?", re.IGNORECASE | re.DOTALL)


def joined_to_flags(words: list[str]) -> list[str]:
    """`--snr-db -1e1 0` as the one word `--snr-db=-1e1 0`.

    Otherwise argparse would take -1e1 for a flag, and a file name after a list for one more value.
    """
    joined: list[str] = []
    for word in words:
        name, has_value, value = joined[-1].partition("=") if joined else ("", "", "")
        is_open = re.fullmatch(r"--[\w-]+", name) and (not has_value or _NUMERIC.fullmatch(value))
        if is_open and _NUMERIC.fullmatch(word):
            joined[-1] += (" " if has_value else "=") + word
        else:
            joined.append(word)
    return joined


def ratio(text: str) -> float:
    """A plain number, a percentage, or a level such as 20dB."""
    if text.lower().endswith("db"):
        return float(_to_ratio(_decimal(text[:-2])))
    return float(_decimal(text))


def decibels(text: str) -> float:
    return float(_decimal(re.sub(r"(?i)db$", "", text)))


def count(text: str) -> int:
    """A whole number, also as 1e4."""
    try:
        value = _decimal(text)
        if abs(value) < 2**63 and value == int(value):
            return int(value)
    except (ArgumentTypeError, DecimalException):
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number")


def size(text: str) -> int:
    """Bytes. As in GNU's tools, 4G and 4GiB are 4 × 1024³, and 4GB is 4 × 1000³."""
    digits, prefix, ending = _BYTES.fullmatch(text).groups("")  # type: ignore[union-attr]
    unit = (1000 if ending.lower() == "b" else 1024) ** " kmgt".index(prefix.lower() or " ")
    try:
        return int(float(_decimal(digits)) * unit)
    except (ArgumentTypeError, OverflowError, ValueError):
        raise ArgumentTypeError(f"{text!r} is not a size, such as 500M or 4G") from None


def each(kind: Callable[[str], Any], who: str = "user") -> Callable[[str], Any]:
    """A parser of one number, or of a tuple of them joined by commas."""

    def parse(text: str) -> Any:
        if len(words := _words(text)) != 1:
            raise ArgumentTypeError(f"give one value, or one for each {who} joined by commas")
        values = tuple(map(kind, words[0].split(",")))
        return values[0] if len(values) == 1 else values

    return parse


def grid(kind: Callable[[str], float], per_user: bool = False) -> Callable[[str], list[Any]]:
    """A parser of numbers and ranges. With `per_user`, commas join one value's numbers."""

    def parse(text: str) -> list[Any]:
        values: list[Any] = []
        for word in _words(text if per_user else text.replace(",", " ")):
            if "," in word and ":" in word:
                raise ArgumentTypeError(
                    f"commas separate users here, so {word!r} cannot be a range"
                )
            values += map(kind, _range(word)) if ":" in word else [each(kind)(word)]
        if not values:
            raise ArgumentTypeError("give at least one value")
        return values

    return parse


def matrix(text: str) -> list[list[float]]:
    """Decibels, with commas within a row and spaces or semicolons between rows."""
    lines = text.split(";") if ";" in text else _words(text)
    rows = [[decibels(word) for word in _words(line.replace(",", " "))] for line in lines]
    if len({len(row) for row in rows}) != 1:
        raise ArgumentTypeError("give rows of equal length, such as 0,10 10,0")
    return rows


def _words(text: str) -> list[str]:
    text = re.sub(r"\s*([,:])\s*", r"\1", re.sub(r"[\[\];]", " ", text))
    return re.sub(r"(?i)\s+(db|%)", r"\1", text).split()


def _decimal(text: str) -> Decimal:
    """Exact, so that 0:0.1:0.3 ends on 0.3, and 7% is the same number as 0.07."""
    try:
        value = Decimal(text.replace("−", "-").removesuffix("%"))
        return value / 100 if text.endswith("%") else +value
    except DecimalException:
        raise ArgumentTypeError(f"{text!r} is not a number") from None


def _to_ratio(level: Decimal) -> Decimal:
    return 10 ** (level / 10) if not level.is_finite() or level < 4000 else Decimal("inf")


def _range(word: str) -> list[str]:
    """The members of first:last or first:step:last, with both ends."""
    unit = "dB" * ("db" in word.lower())
    parts = [_decimal(part) for part in re.sub(r"(?i)db", "", word).split(":")]
    if "%" in word and word.count("%") != len(parts):
        raise ArgumentTypeError(f"put % after every number of {word!r}, as in 1%:1%:5%")
    first, step, last = parts[0], parts[1] if len(parts) == 3 else Decimal(1), parts[-1]
    if len(parts) > 3 or not all(map(math.isfinite, parts)) or not float(step):
        raise ArgumentTypeError(f"{word!r} is not a range, first:last or first:step:last")
    steps = math.floor((last - first) / step)
    if not 0 <= steps < _MOST_IN_A_RANGE:
        problem = "is empty" if steps < 0 else f"has more than {_MOST_IN_A_RANGE:,} values"
        raise ArgumentTypeError(f"{word!r} {problem}: a range is first:step:last, as in MATLAB")
    return [f"{first + n * step}{unit}" for n in range(steps + 1)]
