"""Running tasks on threads, processes or a cluster, with their results in order, and stopping them early."""

import contextlib
import functools
import itertools
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import joblib

from stochepi.io.cores import joblib_jobs, thread_count
from stochepi.io.interrupts import Stop, check_cancelled, under

T = TypeVar("T")

_TASKS_PER_WORKER = 2  # sent at a time, so that a worker has its next one at hand
# Workers idle at the end of each round, so rounds double until they last this long. Longer ones would hold back
# progress and checkpoints.
_ROUND_SECONDS = 1.0
_LISTENING_SECONDS = 0.1  # between looks for Ctrl-C, while threads are waited for
_ROOM_OF_THREADS = 2 * 10**9  # bytes, so that many cores do not exhaust the memory on a large model


@contextlib.contextmanager
def in_order(tasks: Iterable[Callable[[], T]], count: int, workers: int | None, room: int = 0) -> Iterator[Iterator[T]]:
    """The results of about `count` tasks, in the order given. Those that are left unread are stopped.

    If each needs much `room`, in bytes, fewer threads are used, unless the user has said how many.
    """
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    if getattr(backend, "uses_threads", False):
        size = thread_count(workers) if count > 1 else 1
        if room and not (workers or joblib_jobs()):
            size = min(size, max(_ROOM_OF_THREADS // room, 1))
        alone = size == 1
        if isinstance(backend, joblib.parallel.SequentialBackend):  # it would overrule the caller's `workers`
            backend = joblib.parallel.ThreadingBackend()
    else:
        wanted = workers or joblib_jobs() or -1
        size = wanted if wanted > 0 else max(backend.effective_n_jobs(-1) + 1 + wanted, 1)
        alone = wanted == 1  # a cluster is used even if it has only one worker
    if alone:
        yield (task() for task in tasks)
        return
    stop = Stop()
    calls = (joblib.delayed(under)(stop, task) for task in tasks)
    results = (_streamed if backend.supports_return_generator else _in_rounds)(calls, size, backend)
    try:
        yield results
    finally:
        stop.cancel()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of the tasks that an early stop leaves unread
            results.close()


def side_by_side(streams: Sequence[Iterator[T]], workers: int | None) -> Iterator[list[T]]:
    """The items of streams of one length, which threads of this process advance together."""
    stop = Stop()
    threads = ThreadPoolExecutor(min(thread_count(workers), len(streams)))
    try:
        while True:
            futures = [threads.submit(under, stop, functools.partial(next, stream, None)) for stream in streams]
            while wait(futures, _LISTENING_SECONDS).not_done:
                check_cancelled()
            items = [item for future in futures if (item := future.result()) is not None]
            if not items:
                return
            yield items
    finally:
        stop.cancel()
        threads.shutdown(wait=False, cancel_futures=True)


def _streamed(calls: Iterator[Any], size: int, backend: Any) -> Generator[Any, None, None]:
    # A cluster puts all its workers to whatever it is sent, so to use fewer it is sent no more than they can take.
    ahead = size if backend.effective_n_jobs(size) > size else _TASKS_PER_WORKER * size
    yield from joblib.Parallel(size, backend, return_as="generator", batch_size=1, pre_dispatch=ahead)(calls)


def _in_rounds(calls: Iterator[Any], size: int, backend: Any) -> Generator[Any, None, None]:
    """For a back end that returns nothing until it has done all that it was given."""
    length = _TASKS_PER_WORKER * size
    with joblib.Parallel(size, backend, batch_size=1) as parallel:
        while some := list(itertools.islice(calls, length)):
            began = time.monotonic()
            results = parallel(some)
            if time.monotonic() - began < _ROUND_SECONDS:
                length *= 2
            yield from results
