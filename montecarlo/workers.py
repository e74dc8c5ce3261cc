"""Running tasks on threads, processes or a cluster, with their results in order, and stopping them early."""

import contextlib
import itertools
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import joblib

from stochepi.io.cores import joblib_jobs, thread_count
from stochepi.io.interrupts import Stop, under

T = TypeVar("T")

_TASKS_PER_WORKER = 2  # sent at a time, so that a worker has its next one at hand
# Workers idle at the end of each round, so rounds double until they last this long. Longer ones would hold back
# progress and checkpoints.
_ROUND_SECONDS = 1.0


@contextlib.contextmanager
def in_order(tasks: Iterable[Callable[[], T]], count: int, workers: int | None) -> Iterator[Iterator[T]]:
    """The results of about `count` tasks, in the order given. Those that are left unread are stopped."""
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    if getattr(backend, "uses_threads", False):
        size = thread_count(workers) if count > 1 else 1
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
