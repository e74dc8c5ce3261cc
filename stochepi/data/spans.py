"""Reading many cells of a text at once, with Python's work spent on each different cell, or less.

Labels repeat, so equal cells are found first, eight bytes at a time. Numbers and hours may all differ, but their
shapes repeat: "1,234.5" and "9,870.2" are both "1,111.1". So Python judges each shape, and arrays do the rest.
"""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochepi.data.cells import Cell, as_cell, first_positions
from stochepi.numerics.arrays import Array

WORD = 8  # bytes
LONGEST = 128  # bytes; a longer cell is handled by itself
# For a cell of each length, the bytes of its words that belong to it.
_OWN_BYTES = (255 * np.tri(LONGEST + 1, LONGEST, -1, np.uint8)).view("<u8")
_QUOTED = re.compile(r'"([^"]*(?:""[^"]*)*)"?(.*)', re.DOTALL)


def unquoted(raw: bytes) -> Cell:
    """A cell, from the text between two separators."""
    text = raw.decode().lstrip(" ")
    if text.startswith('"') and (parts := _QUOTED.fullmatch(text)):
        text = parts[1].replace('""', '"').replace("\r\n", "\n") + parts[2]
    return as_cell(text)


@dataclass(frozen=True)
class Shapes:
    """Some cells, each as a shape and its digits. `texts` are the different shapes, with 1 for every digit."""

    codes: Array
    texts: list[bytes]
    digits: Array  # a row for each cell, with 0 to 9 for a digit and more for any other byte


@dataclass(frozen=True)
class Spans:
    """Where some cells lie in a UTF-8 text that has no zero byte."""

    content: bytes
    starts: Array
    lengths: Array

    def take(self, cells: Array) -> "Spans":
        """Some of the cells."""
        return Spans(self.content, self.starts[cells], self.lengths[cells])

    def raw(self) -> list[bytes]:
        """The text of each cell, with its quotes and spaces."""
        edges = zip(self.starts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        return [self.content[start:end] for start, end in edges]

    def different(self) -> tuple[Array, list[bytes]]:
        """A code for each cell, and the different texts in the order in which they first come."""
        codes = self._codes(self._bytes())
        return codes, self.take(first_positions(codes)).raw()

    def shapes(self) -> Shapes:
        """The cells by their shapes."""
        signs = self._bytes()
        digits = signs - np.uint8(ord("0"))  # other signs wrap round to 10 and more
        signs -= digits * (digits < 10)
        codes = self._codes(signs)
        return Shapes(codes, [re.sub(rb"\d", b"1", raw) for raw in self.take(first_positions(codes)).raw()], digits)

    def _bytes(self) -> Array:
        """A row for each cell, filled up with zeros to a whole number of words."""
        lengths = np.minimum(self.lengths, LONGEST)
        words = math.ceil(lengths.max(initial=1) / WORD)
        width = words * WORD
        content = self.content.ljust(width, b"\0")
        windows = np.ndarray((len(content) - width + 1,), f"V{width}", content, strides=(1,))
        signs: Array = windows[np.minimum(self.starts, len(windows) - 1)].view(np.uint8).reshape(-1, width)
        for k in np.flatnonzero(self.starts >= len(windows)):  # too near the end for a whole window
            signs[k] = list(content[self.starts[k] :].ljust(width, b"\0"))
        signs.view("<u8")[:] &= _OWN_BYTES[:, :words].take(lengths, axis=0)
        return signs

    def _codes(self, signs: Array) -> Array:
        """A number for each different row of bytes. Long rows are told apart by a hash, which is then checked."""
        words = signs.view("<u8")
        if words.shape[1] == 1:
            return np.asarray(pd.factorize(words[:, 0])[0])
        too_long = np.flatnonzero(self.lengths > LONGEST)
        words[too_long] = 0  # no cell of the text begins with a zero byte, so these codes are free
        words[too_long, 1] = 1 + pd.factorize(np.array(self.take(too_long).raw(), object))[0]
        for factor in itertools.count(0x9E3779B97F4A7C15, 2**32):
            hashes = words[:, 0].copy()
            for word in words.T[1:]:
                hashes *= np.uint64(factor)
                hashes ^= hashes >> np.uint64(32)
                hashes += word
            codes: Array = pd.factorize(hashes)[0]
            if np.array_equal(words[first_positions(codes)].take(codes, axis=0), words):
                break
        return codes
