"""Threads for the slabs of large grids. joblib polls too slowly for tasks of a millisecond."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from stochepi.io.interrupts import Stop, check_cancelled, under

Task = Callable[[], None]


class ThreadPool:
    """So many threads, of which the caller's own is one."""

    def __init__(self, workers: int) -> None:
        self.workers, self.executor = workers, ThreadPoolExecutor(max(workers - 1, 1))
        self.stop = Stop()

    def run(self, tasks: Sequence[Task]) -> None:
        """Runs tasks, none of which may write where another reads. Each thread takes one stretch of them."""
        count = min(self.workers, len(tasks))
        if count < 2:
            _run_all(tasks)
            return
        own, *others = (tasks[k * len(tasks) // count : (k + 1) * len(tasks) // count] for k in range(count))
        futures = [self.executor.submit(under, self.stop, functools.partial(_run_all, stretch)) for stretch in others]
        _run_all(own)
        for future in futures:
            future.result()

    def close(self) -> None:
        """Waits for the threads to end, which begin no further task."""
        self.stop.cancel()
        self.executor.shutdown()


def _run_all(tasks: Sequence[Task]) -> None:
    for task in tasks:
        check_cancelled()
        task()
