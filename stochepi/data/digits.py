"""The numbers and hours that many cells of a text spell, by arithmetic on their digits."""

import functools
import math
import re
from dataclasses import dataclass

import numpy as np

from stochepi.data.numbers import Readings, readings
from stochepi.data.spans import LONGEST, WORD, Shapes, Spans, unquoted
from stochepi.data.stamps import split_hour
from stochepi.numerics.arrays import Array

_MOST_DIGITS = 18  # so many make a whole number of 63 bits
_EXACT = 2**53  # a float holds every whole number up to this, and one division then rounds correctly
_SPLITTER = 2.0**27 + 1  # Dekker's, which cuts a float into two halves whose products are exact
_SPACING = re.compile("[\u00a0\u202f\u2009’]")  # between groups of digits
_PLAIN_HOUR = re.compile(rb'[T ](11):(11)(?::(11)(?:\.1+)?)?(?:Z|[-+]11:?11)?"?\r?')
_KEPT_SHAPES = 2**12


@dataclass(frozen=True)
class _Shape:
    """How the digits of a cell, read as one whole number, give its value under each mark with which it has one."""

    divisors: dict[str, float]
    least: dict[str, int]  # digits are not grouped after a leading zero, so 0.123 has one meaning only
    bare: bool
    is_long: bool  # it has an exponent or too many digits
    is_foreign: bool  # it has other signs that may be digits, such as full-width ones


@functools.lru_cache(_KEPT_SHAPES)
def _shape(raw: bytes) -> _Shape:
    text = str(unquoted(raw))
    if len(raw) > LONGEST or not (_SPACING.sub("", text).isascii()):
        return _Shape({}, {}, bare=False, is_long=False, is_foreign=True)
    digits, sign = min(text.count("1"), _MOST_DIGITS), -1 if text.startswith("-") else 1
    divisors = {mark: sign * 10.0 ** text.partition(mark)[2].count("1") for mark in readings(text)}
    after_zero = readings(text.replace("1", "0", 1))
    least = {mark: 10 ** (digits - 1) for mark in divisors if mark not in after_zero}
    is_long = bool(divisors) and (text.count("1") > _MOST_DIGITS or "e" in text.lower())
    return _Shape(divisors, least, text.isdigit(), is_long, is_foreign=False)


def numbers_in(spans: Spans) -> Readings:
    """Some cells as numbers."""
    found = spans.shapes()
    shapes = [_shape(text) for text in found.texts]
    numeric = [len(raw) for raw, shape in zip(found.texts, shapes, strict=True) if shape.divisors]
    words = math.ceil(max(numeric, default=0) / WORD)
    whole = _whole_numbers(found.digits[:, : words * WORD]) if words else np.zeros(len(found.codes), int)
    point = _values(spans, found, shapes, whole, ".")
    marked = any(shape.is_foreign or b"." in raw or b"," in raw for raw, shape in zip(found.texts, shapes, strict=True))
    comma = _values(spans, found, shapes, whole, ",") if marked else point
    return Readings({".": point, ",": comma}, np.array([shape.bare for shape in shapes], bool).take(found.codes))


def _values(spans: Spans, found: Shapes, shapes: list[_Shape], whole: Array, mark: str) -> Array:
    """The values under one decimal mark: by arithmetic, and the few that it cannot give by slower ways."""
    codes = found.codes
    divisors = np.array([np.nan if shape.is_long else shape.divisors.get(mark, np.nan) for shape in shapes])
    values = np.full(len(codes), np.nan) if np.isnan(divisors).all() else _quotients(whole, divisors.take(codes))
    if any(least := [shape.least.get(mark, 0) for shape in shapes]):
        values[whole < np.array(least).take(codes)] = np.nan
    for code, shape in enumerate(shapes):
        if shape.is_long and mark in shape.divisors and mark not in shape.least:
            cells = np.flatnonzero(codes == code)
            values[cells] = _by_numpy(found.digits[cells], found.texts[code], mark)
    if any(singly := [shape.is_foreign or (shape.is_long and mark in shape.least) for shape in shapes]):
        cells = np.flatnonzero(np.array(singly).take(codes))
        own_codes, texts = spans.take(cells).different()
        values[cells] = np.array([readings(unquoted(raw)).get(mark, np.nan) for raw in texts]).take(own_codes)
    return values


def _whole_numbers(digits: Array) -> Array:
    """The number that the digits in each row spell, whatever stands between them.

    Neighbours are joined in pairs, then in fours and eights, so that most of the work is on small integers.
    """
    value = digits.T.copy()
    is_digit = (value < 10).view(np.uint8)
    value *= is_digit
    shift = 9 * is_digit + 1  # the factor by which a piece moves the digits before it
    for kind in (np.uint8, np.uint16, np.uint32):
        value, shift = value.astype(kind, copy=False), shift.astype(kind, copy=False)
        value, shift = value[::2] * shift[1::2] + value[1::2], shift[::2] * shift[1::2]
    whole: Array = value[0].astype(np.int64)
    for word_value, word_shift in zip(value[1:], shift[1:], strict=True):
        whole *= word_shift
        whole += word_value
    return whole


def _quotients(whole: Array, divisors: Array) -> Array:
    """Whole numbers over powers of ten, rounded as `float` would round their text."""
    first: Array = whole / divisors
    if whole.max(initial=0) <= _EXACT:
        return first
    # The numerator was rounded before the division. Its exact remainder corrects that.
    whole = np.clip(whole, 0, 10**_MOST_DIGITS)
    rounded, product = whole.astype(float), first * divisors
    (a, b), (c, d) = _halves(first), _halves(divisors)
    product_error = ((a * c - product) + a * d + b * c) + b * d
    remainder = (rounded - product) + ((whole - rounded.astype(np.int64)) - product_error)
    return np.asarray(first + remainder / divisors)


def _halves(values: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high


def _by_numpy(digits: Array, shape: bytes, mark: str) -> Array:
    """The values of cells of one shape, by numpy's slower reading of their text."""
    places = [k for k, sign in enumerate(shape) if sign in b"1eE+-" + mark.encode()]
    signs = np.ascontiguousarray(digits[:, places]) + np.uint8(ord("0"))
    signs[signs == ord(mark)] = ord(".")
    with np.errstate(over="ignore"):
        values = signs.view(f"S{len(places)}")[:, 0].astype(float)
    return np.where(np.isfinite(values), values, np.nan)


def without_hours(spans: Spans) -> tuple[Spans, Array]:
    """Some cells without the hours that end them, if those are in plain figures, and the hours in seconds."""
    found = spans.shapes()
    lengths, seconds = spans.lengths.copy(), np.zeros(len(found.codes), np.int32)
    for code, shape in enumerate(found.texts):
        hour = _PLAIN_HOUR.search(shape) if len(shape) <= LONGEST else None
        if hour and hour.end() == len(shape) and split_hour(unquoted(shape))[0] == unquoted(shape[: hour.start()]):
            cells = np.flatnonzero(found.codes == code)
            lengths[cells] = hour.start()
            for field, unit in enumerate((3600, 60, 1), 1):
                if (at := hour.start(field)) >= 0:
                    seconds[cells] += (10 * found.digits[cells, at] + found.digits[cells, at + 1]) * np.int32(unit)
    return Spans(spans.content, spans.starts, lengths), seconds
