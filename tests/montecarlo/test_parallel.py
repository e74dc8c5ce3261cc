"""The same bits from threads, processes and clusters, and after a kill."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import numpy as np
import pytest
from support import FEW_PEOPLE, SIR, python, study

import stochepi as se

TESTS = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def alone():
    return study(workers=1)


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as connected:
        yield connected


def test_threads_and_processes_give_the_same_bits(alone):
    assert study(workers=2).identical(alone) and study(workers=5).identical(alone)
    with joblib.parallel_config(backend="loky"):
        assert study(workers=2).identical(alone)


@FEW_PEOPLE
@pytest.mark.parametrize("method", ["euler", "leap", "gillespie"])
def test_paths_do_not_depend_on_workers(method):
    one, two = (se.simulate(SIR, 9, dt=0.1, paths=5000, seed=1, method=method, workers=n) for n in (1, 2))
    assert one.identical(two)


def test_costs_do_not_depend_on_workers(logistic):
    one, two = (se.evaluate(logistic.problem, logistic.policy, paths=9000, seed=1, workers=n) for n in (1, 2))
    assert one == two


@pytest.mark.slow
def test_a_cluster_gives_the_same_bits_even_when_a_worker_is_killed(alone, client):
    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    with joblib.parallel_config(backend="dask"):
        assert study().identical(alone)
        done, victim = executed(), next(iter(client.run(os.getpid).values()))
        assert done >= 10

        def kill():
            while executed() < done + 3:
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        survived = study(10**6)
        assert not killer.is_alive()
    assert survived.identical(study(10**6))


@pytest.mark.slow
def test_the_command_line_uses_a_scheduler(client):
    command = ("-m", "stochepi", "simulate", "sir-saturated", "--seed", 1, "--dt", 0.1, "--json")
    remote = python(*command, "--scheduler", client.scheduler.address)
    assert json.loads(remote.stdout) == json.loads(python(*command).stdout)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 5


def started(path, paths):
    """A process that is under way with a study."""
    code = f"from support import study; study({paths}, checkpoint={str(path)!r})"
    process = subprocess.Popen([sys.executable, "-c", code], cwd=TESTS, stderr=subprocess.PIPE, text=True)
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)
    return process


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    path = tmp_path / "run.npz"
    with started(path, 10**6) as process:
        process.kill()
    assert 0 < json.loads(str(np.load(path)["header"]))["paths"] < 10**6
    assert study(10**6, checkpoint=path).identical(study(10**6))


@pytest.mark.slow
def test_ctrl_c_stops_a_run_of_hours(tmp_path):
    with started(tmp_path / "run.npz", 4 * 10**9) as process:
        process.send_signal(signal.SIGINT)
        try:
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_a_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    study(3000, checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(se.DataError, match="different study"):
        study(3000, checkpoint=path, sweep={"beta": [0.31]})
    assert path.read_bytes() == content
    path.write_text("my notes")
    with pytest.raises(se.DataError, match="not a checkpoint"):
        study(3000, checkpoint=path)
    assert path.read_text() == "my notes"


def cost(solution):
    return se.evaluate(solution.problem, solution.policy, paths=3000, seed=1, dt=0.05)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_pickles_give_the_same_numbers_in_a_process_pool(logistic, start):
    here = cost(logistic)
    assert pickle.loads(pickle.dumps(logistic)) == logistic
    with multiprocessing.get_context(start).Pool(1) as pool:
        assert pool.apply_async(cost, [logistic]).get(300) == here
