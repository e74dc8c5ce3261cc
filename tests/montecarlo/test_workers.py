"""How many workers there are, stopping early on any back end, and the same bits on any processor."""

import contextlib
import os
import threading

import joblib
import pytest
from ctrl_c import at_call
from support import python, study

import stochepi as se
from stochepi.montecarlo import chunks
from stochepi.montecarlo.checkpoint import Checkpoint
from stochepi.montecarlo.workers import in_order
from stochepi.pde.threads import ThreadPool

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def threads_of_tasks(workers, expected):
    """How many run tasks, each of which waits until the `expected` number are under way."""
    together = threading.Barrier(expected, timeout=60)

    def task():
        together.wait()
        return threading.get_ident()

    with in_order([task] * 12 * expected, 12 * expected, workers) as results:
        return len(set(results))


def threads_of_a_grid(workers, monkeypatch):
    pools = at_call(monkeypatch, ThreadPool, "__init__", list)
    se.solve(se.load("sir-logistic"), grid=17, workers=workers)
    (count,) = {size for _, size in pools}
    return count


@pytest.mark.parametrize(
    ("config", "workers", "expected"),
    [
        ({}, None, 4),
        ({"n_jobs": 1}, None, 1),
        ({"n_jobs": 3}, None, 3),
        ({"n_jobs": -1}, None, 4),
        ({"n_jobs": -2}, None, 3),
        ({"n_jobs": -9}, None, 1),
        ({"n_jobs": 2, "prefer": "threads"}, None, 2),
        ({"n_jobs": 2, "require": "sharedmem"}, None, 2),
        ({"n_jobs": 1, "backend": "threading"}, None, 1),
        ({"n_jobs": 1, "backend": "loky"}, None, 1),
        ({"backend": "sequential"}, None, 1),
        ({"backend": "sequential"}, 2, 2),
        ({"n_jobs": 1}, 3, 3),
        ({"n_jobs": 3}, 1, 1),
    ],
)
def test_workers_come_before_joblibs_jobs_and_those_before_the_cores(config, workers, expected, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    with joblib.parallel_config(**config):
        assert threads_of_tasks(workers, expected) == threads_of_a_grid(workers, monkeypatch) == expected


def test_one_job_keeps_an_ensemble_and_its_pilots_on_the_callers_thread(monkeypatch):
    threads, work = set(), chunks._work
    monkeypatch.setattr(chunks, "_work", lambda *arguments: threads.add(threading.get_ident()) or work(*arguments))
    with joblib.parallel_config(n_jobs=1):
        se.evaluate(se.load("sir-logistic"), {"Y": 2}, paths=5000, seed=1)
    assert threads == {threading.get_ident()}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="there is no CPU affinity here")
def test_a_process_that_is_bound_to_one_core_has_one_worker(monkeypatch):
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores := os.sched_getaffinity(0))
        os.sched_setaffinity(0, {min(cores)})
        assert threads_of_tasks(None, 1) == threads_of_a_grid(None, monkeypatch) == 1


def on_processes(run):
    expected = run()
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        return run(), expected


@pytest.mark.parametrize("sweep", [None, {"beta": [0.3, 0.5]}])
def test_a_target_stops_an_ensemble_early_on_a_back_end_without_generators(sweep, monkeypatch):
    rounds = at_call(monkeypatch, joblib.Parallel, "__call__", list)
    found, expected = on_processes(lambda: study(10**7, target_sem={"top": 0.05}, sweep=sweep))
    assert found.identical(expected) and found.attrs["paths"] < 10**5
    assert 0 < sum(len(tasks) for _, tasks in rounds if isinstance(tasks, list)) < 100


def test_a_target_stops_a_cost_early_there_too():
    problem = se.load("sir-logistic")
    found, expected = on_processes(lambda: se.evaluate(problem, {"Y": 2}, paths=10**9, dt=0.1, seed=1, target_sem=2))
    assert found == expected


def test_checkpoints_advance_on_a_back_end_without_generators(tmp_path, monkeypatch):
    def fail():
        raise TimeoutError

    at_call(monkeypatch, Checkpoint, "save", fail, number=2)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2), pytest.raises(TimeoutError):
        study(10**8, checkpoint=tmp_path / "run.npz")
    assert (tmp_path / "run.npz").exists()


STATISTICS = """
import numpy as np
from stochepi.montecarlo import bins, histogram
values = np.random.default_rng(1).lognormal(size=(2, 3000)) - [[0], [2]]
found = histogram.empty_histograms(bins.choose_bins(values[:, :1024]), 3000, 3000)
for series, row in enumerate(values):
    histogram.add_series(found, series, row)
print(histogram.describe(found.bins, found.moments).tobytes().hex())
"""


@pytest.mark.slow
@pytest.mark.parametrize("processor", [{}, {"NUMBA_LOOP_VECTORIZE": "0"}], ids=["generic", "without vectors"])
def test_statistics_have_the_same_bits_on_another_processor(processor, capsys, tmp_path):
    exec(STATISTICS, {})
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "STOCHEPI_CACHE": str(tmp_path)} | processor
    assert python("-c", STATISTICS, env=environment).stdout == capsys.readouterr().out
