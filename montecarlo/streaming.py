"""Reading a source's series a few at a time, where there are too many to hold for all its paths at once."""

from collections.abc import Iterator

import numpy as np

from stochepi import limits
from stochepi.montecarlo.batch import STEPS_PER_DRAW
from stochepi.montecarlo.path_source import PathSource, series_count, series_of
from stochepi.montecarlo.simulator import Simulator
from stochepi.native.source import LANES, STRIDE
from stochepi.numerics.arrays import Array
from stochepi.system.model_size import has_many_states

FLOAT_BYTES = np.dtype(float).itemsize
# Released versions summarised no more series than this, at about 16 kB each.
_FEW_SERIES = limits.RESULT_BYTES // 2**14
_PIECE_BYTES = 2**22  # a piece this small is still in the cache when it is read
_WHOLE_BYTES = 2**27  # of the paths that a source gives at once if it cannot stream them


def is_wide(source: PathSource) -> bool:
    """Whether its series should be streamed, and their statistics kept compact."""
    if isinstance(source, Simulator) and has_many_states(source.program.system.equations):
        return True
    return len(source.times) * len(source.reported) > _FEW_SERIES


def pieces_of(source: PathSource, first: int, count: int, paths_in_all: int | None = None) -> Iterator[Array]:
    """`series_of` in pieces: the records of a few times each, and last the finals.

    A piece holds until the next is asked for. Ranges that are told of the same `paths_in_all` are cut alike.
    """
    if isinstance(source, Simulator):
        per_time = FLOAT_BYTES * max(len(source.reported), 1) * (paths_in_all or count)
        yield from source.stream(first, count, times_at_once=max(_PIECE_BYTES // per_time, 1))
    else:
        yield from np.split(series_of(source, first, count), [len(source.times) * len(source.reported)])


def ranges_of(source: PathSource, first: int, count: int) -> list[tuple[int, int]]:
    """Some paths as the firsts and counts of ranges, each of which is small enough to be under way at once."""
    size = LANES if isinstance(source, Simulator) else max(_WHOLE_BYTES // (FLOAT_BYTES * series_count(source)), 1)
    return [(start, min(size, first + count - start)) for start in range(first, first + count, size)]


def bytes_under_way(source: PathSource) -> int:
    """About the memory that one of those ranges takes."""
    if not isinstance(source, Simulator):
        return 2 * _WHOLE_BYTES if is_wide(source) else 0
    frame = source.program.frame
    normals = len(frame.normals) * STEPS_PER_DRAW * (3 if source.coupled else 1) * np.dtype(np.float32).itemsize
    return STRIDE * (FLOAT_BYTES * (len(frame.rows) + 2 * len(source.reported)) + normals)
