"""Running tasks on threads, processes or a cluster, with their results in order, and stopping them early."""

import contextlib
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import joblib

T = TypeVar("T")

_current = threading.local()
_cancelled: set[str] = set()


class _Cancelled(Exception):
    """The run that a thread works for is over."""


def check_cancelled() -> None:
    """Ends a worker thread's task once its caller has stopped waiting, as after Ctrl-C."""
    if getattr(_current, "run", None) in _cancelled:
        raise _Cancelled


def _as_part_of(run: str, task: Callable[[], T]) -> T:
    _current.run = run
    try:
        return task()
    finally:
        _current.run = None


@contextlib.contextmanager
def in_order(tasks: Iterable[Callable[[], T]], count: int, workers: int | None) -> Iterator[Iterator[T]]:
    """The results of about `count` tasks, in the order given."""
    backend, configured = joblib.parallel.get_active_backend(prefer="threads")
    threads = getattr(backend, "uses_threads", False)
    size = workers or (configured if configured not in (None, 1) else -1)
    if size == 1 or (count == 1 and threads):
        yield (task() for task in tasks)
        return
    run = uuid.uuid4().hex
    calls = (joblib.delayed(_as_part_of)(run, task) for task in tasks)
    mode = "generator" if backend.supports_return_generator else "list"
    results = joblib.Parallel(size, prefer="threads", return_as=mode, batch_size=1)(calls)
    try:
        yield iter(results)
    except BaseException:
        _cancelled.add(run)
        raise
    finally:
        if mode == "generator":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # joblib warns of the tasks that an early stop leaves unread
                results.close()
