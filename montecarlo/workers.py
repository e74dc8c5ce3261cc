"""Spreading chunks of paths over workers, and merging their results in a fixed order.

Chunks depend on the number of paths alone, so any workers, threads or a cluster, give the same bits.
"""

import contextlib
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import joblib

from stochepi.io.progress import progress
from stochepi.montecarlo.checkpoint import Checkpoint, Position
from stochepi.numerics.arrays import Array

Parts = dict[str, Array]

_current = threading.local()
_cancelled: set[str] = set()


class Job(Protocol):
    """What to do with the paths of one scenario."""

    def work(self, first: int, count: int) -> Parts:
        """The result of a chunk. This alone runs on workers."""

    def merge(self, total: Parts, part: Parts, first: int) -> bool:
        """Adds a chunk's result to `total`, which starts empty, and says if that is enough."""

    def finish(self, total: Parts) -> Parts:
        """The answer."""


class _Cancelled(Exception):
    """The run that a thread works for is over."""


def check_cancelled() -> None:
    """Ends a worker thread's chunk once its caller has stopped waiting, as after Ctrl-C."""
    if getattr(_current, "run", None) in _cancelled:
        raise _Cancelled


def _as_part_of(run: str, function: Callable[..., Any], *args: Any) -> Any:
    _current.run = run
    try:
        return function(*args)
    finally:
        _current.run = None


@contextlib.contextmanager
def in_order(tasks: Iterable[tuple[Any, ...]], count: int, workers: int | None) -> Iterator[Iterator[Any]]:
    """The results of about `count` tasks, each a function and its arguments, in the order given."""
    backend, configured = joblib.parallel.get_active_backend(prefer="threads")
    threads = getattr(backend, "uses_threads", False)
    size = workers or (configured if configured not in (None, 1) else -1)
    if size == 1 or (count == 1 and threads):
        yield (function(*args) for function, *args in tasks)
        return
    run = uuid.uuid4().hex
    calls = (joblib.delayed(_as_part_of)(run, *task) for task in tasks)
    mode = "generator" if backend.supports_return_generator else "list"
    results = joblib.Parallel(size, prefer="threads", return_as=mode, batch_size=1)(calls)
    try:
        yield iter(results)
    except BaseException:
        _cancelled.add(run)
        raise
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of the chunks that an early stop leaves unread
            getattr(results, "close", bool)()


def chunk_size(paths: int, most: int = 2**15) -> int:
    """Paths per chunk: enough chunks to share out, and large enough that merging costs little."""
    return min(max(2 ** (paths // 16).bit_length(), 1024), max(most, 2 ** (paths // 4096).bit_length()))


def run_jobs(
    jobs: Sequence[Job], paths: int, chunk: int, workers: int | None, checkpoint: Checkpoint | None = None
) -> list[Parts]:
    """The answer of each job."""
    at = checkpoint.load() if checkpoint else Position()

    def tasks(job: int, first: int) -> Iterator[tuple[Any, ...]]:
        for k in range(job, len(jobs)):
            for start in range(first if k == job else 0, paths, chunk):
                if k < len(at.answers):
                    break
                yield _labelled, k, start, jobs[k], min(chunk, paths - start)

    left = (len(jobs) - len(at.answers)) * paths - at.paths
    with (
        progress("Simulating", left, "paths") as advance,
        in_order(
            tasks(len(at.answers), at.paths), (len(jobs) - len(at.answers)) * -(-paths // chunk), workers
        ) as results,
    ):
        for k, first, part in results:
            if k < len(at.answers):
                continue
            enough = jobs[k].merge(at.total, part, first)
            at.paths = paths if enough else min(first + chunk, paths)
            advance(at.paths - first)
            if at.paths == paths:
                at.answers.append(jobs[k].finish(at.total))
                at.total, at.paths = {}, 0
            if checkpoint:
                checkpoint.save(at, force=len(at.answers) == len(jobs))
    return at.answers


def _labelled(k: int, first: int, job: Job, count: int) -> tuple[int, int, Parts]:
    return k, first, job.work(first, count)
