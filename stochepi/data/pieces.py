"""Working through a large table in pieces that stay in the processor's cache, on threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")

ROWS_AT_ONCE = 2**16
_FEWEST_FOR_THREADS = 4  # pieces
_MOST_THREADS = 4  # numpy lets go of Python's lock within each step only, so more would wait for one another
_PIECES_AT_ONCE = 16  # which bounds the results that wait in memory, and the work that Ctrl-C must outlast


def pieces_of(rows: int, size: int = ROWS_AT_ONCE) -> list[slice]:
    """Slices that cover so many rows; an empty one if there are none."""
    return [slice(first, first + size) for first in range(0, max(rows, 1), size)]


def on_threads(work: Callable[[S], T], pieces: Sequence[S]) -> Iterator[T]:
    """The result of each piece, in order."""
    if len(pieces) < _FEWEST_FOR_THREADS:
        yield from map(work, pieces)
        return
    from stochepi.io.cores import thread_count

    if (threads := min(thread_count(None), _MOST_THREADS)) == 1:
        yield from map(work, pieces)
        return
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(pieces), _PIECES_AT_ONCE):
            yield from pool.map(work, pieces[first : first + _PIECES_AT_ONCE])
