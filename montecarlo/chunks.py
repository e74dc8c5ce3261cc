"""Cutting paths into chunks for workers, and merging their results in a fixed order.

Chunks depend on the number of paths alone, so any workers, threads or a cluster, give the same bits.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

from stochepi.io.interrupts import check_cancelled
from stochepi.io.progress import progress
from stochepi.montecarlo.checkpoint import Checkpoint, NamedArrays, RunState
from stochepi.montecarlo.workers import in_order

_LEAST_CHUNK, _LARGEST_CHUNK = 1024, 2**15  # a smaller chunk is mostly overhead, and a larger one is shared badly
_WANTED_CHUNKS = 16  # so that the cores of one machine finish at about the same time
_MOST_CHUNKS = 4096  # beyond this, chunks grow, since one process merges them all
STOPPING_CHUNK = 4096  # for a run that stops once it is precise enough, and so overshoots by up to one chunk


class Job(Protocol):
    """What to do with the paths of one scenario."""

    def bytes_at_work(self, count: int) -> int:
        """About the memory that a worker needs for a chunk."""

    def work(self, first: int, count: int) -> NamedArrays:
        """The result of a chunk. This alone runs on workers."""

    def merge(self, total: NamedArrays, part: NamedArrays, first: int) -> bool:
        """Adds a chunk's result to `total`, which starts empty, and says if that is enough."""

    def finish(self, total: NamedArrays) -> NamedArrays:
        """The answer."""


class _Chunk(NamedTuple):
    job: int
    first: int
    result: NamedArrays


def chunk_size(paths: int, most: int = _LARGEST_CHUNK) -> int:
    """Paths per chunk, a power of two: enough chunks to share out, and large enough that merging costs little."""
    wanted = max(_power_of_two_above(paths // _WANTED_CHUNKS), _LEAST_CHUNK)
    return min(wanted, max(most, _power_of_two_above(paths // _MOST_CHUNKS)))


def run_jobs(
    jobs: Sequence[Job], paths: int, chunk: int, workers: int | None, checkpoint: Checkpoint | None = None
) -> list[NamedArrays]:
    """The answer of each job."""
    state = checkpoint.load() if checkpoint else RunState()

    def tasks(first_job: int, first_path: int) -> Iterator[Callable[[], _Chunk]]:
        for k in range(first_job, len(jobs)):
            for first in range(first_path if k == first_job else 0, paths, chunk):
                if k < len(state.answers):  # it has had enough
                    break
                yield functools.partial(_work, jobs[k], k, first, min(chunk, paths - first))

    jobs_left, room = len(jobs) - len(state.answers), jobs[0].bytes_at_work(min(chunk, paths))
    chunks = jobs_left * math.ceil(paths / chunk)
    with (
        progress("Simulating", jobs_left * paths - state.paths, "paths") as advance,
        in_order(tasks(len(state.answers), state.paths), chunks, workers, room) as results,
    ):
        for k, first, result in results:
            check_cancelled()
            if k < len(state.answers):
                continue
            enough = jobs[k].merge(state.total, result, first)
            result.clear()  # or it would be held while the next is made
            state.paths = paths if enough else min(first + chunk, paths)
            advance(state.paths - first)
            if state.paths == paths:
                state.answers.append(jobs[k].finish(state.total))
                state.total, state.paths = {}, 0
            if checkpoint:
                checkpoint.save(state, force=len(state.answers) == len(jobs))
    return state.answers


def _work(job: Job, number: int, first: int, count: int) -> _Chunk:
    return _Chunk(number, first, job.work(first, count))


def _power_of_two_above(n: int) -> int:
    return 1 << n.bit_length()
