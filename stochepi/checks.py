"""Checks of arguments that end in an error naming the place and the way out.

An annotation says what a caller should pass. The check is there for the user who passes something else.
"""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

from stochepi.errors import ModelError, StochepiError

T = TypeVar("T")

LIST_WIDTH = 300  # of a list of names or values in a message: a few lines of a terminal
_LONGEST_MISSPELT = 100  # longer names get no suggestion, since comparing two takes up to the cube of their length


def shorten(text: object, width: int = 80) -> str:
    """Text cut to fit in a message."""
    whole = str(text)
    return whole if len(whole) <= width else whole[: width - 3] + "..."


def shown(value: object) -> str:
    """Any value as a message quotes it."""
    try:
        return shorten(repr(value))
    except (RecursionError, ValueError):  # Python prints neither very deep nesting nor thousands of digits
        return f"a very large {type(value).__name__}"


def hint(name: object, known: Iterable[str]) -> str:
    """The nearest known name, or else all of them."""
    options = list(known)
    folded = {option.casefold(): option for option in options}
    word = name.casefold() if isinstance(name, str) else shown(name).casefold()
    if len(word) <= _LONGEST_MISSPELT and (close := difflib.get_close_matches(word, folded, n=1)):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {shorten(', '.join(options), LIST_WIDTH)}." if options else "There are none."


def known(name: object, options: Iterable[str], place: str, kind: str, error: type[StochepiError] = ModelError) -> str:
    """`name`, if it is one of `options`."""
    choices = options if isinstance(options, Collection) else list(options)
    if not isinstance(name, str) or name not in choices:
        raise error(f"{place}: unknown {kind} {shown(name)}. {hint(name, choices)}")
    return name


def number(value: Any, place: str, *, infinite: bool = False) -> float:
    """A real number, finite unless told otherwise."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{place}: expected a number, got {shown(value)}.")
    try:
        result = float(value)
    except OverflowError:
        result = math.nan
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise ModelError(f"{place}: expected a finite number, got {result}.")
    return result


def positive(value: float, place: str) -> float:
    """A finite number above zero."""
    result = number(value, place)
    if result <= 0:
        raise ModelError(f"{place}: must be above zero, got {result:g}.")
    return result


def count(value: float, place: str, least: int = 1, most: int = 2**63 - 1) -> int:
    """A whole number in a range; 1e6 counts as one."""
    result = number(value, place)
    if result != int(result) or not least <= int(value) <= most:
        raise ModelError(f"{place}: expected a whole number from {least} to {most:,}, got {value}.")
    return int(value)


def table(value: Mapping[str, T] | None, place: str) -> dict[str, T]:
    """A mapping with names as keys; None is an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise ModelError(f"{place}: expected a table of name = value, got {shown(value)}.")
    return dict(value)


def items(value: Iterable[T] | None, place: str) -> list[T]:
    """A list; None is an empty one, and a lone text a list of one."""
    if value is None:
        return []
    if isinstance(value, str):
        alone: list[Any] = [value]
        return alone
    if isinstance(value, Mapping) or not isinstance(value, Iterable):
        raise ModelError(f"{place}: expected a list, got {shown(value)}.")
    return sorted(value, key=str) if isinstance(value, set | frozenset) else list(value)


def pair(value: Iterable[T], place: str) -> tuple[T, T]:
    """The two ends of a range."""
    ends = [] if isinstance(value, str | numbers.Real) else items(value, place)
    if len(ends) != 2:
        raise ModelError(f"{place}: expected (low, high), got {shown(value)}.")
    return ends[0], ends[1]


def written(value: float | str, place: str) -> float | str:
    """An expression as its author gave it: text or a plain number."""
    return value if isinstance(value, str) else number(value, place, infinite=True)
