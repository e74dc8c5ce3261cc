"""What becomes of Ctrl-C in finalizers, libraries, imports, threads and users' own handlers."""

import contextlib
import importlib
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from ctrl_c import at_call, eventually, handling, interrupted
from support import VACCINATION, python

import stochepi as se
from stochepi.deterministic.watch import Watch
from stochepi.io.interrupts import Stop, check_cancelled, in_background, interruptible


def hear():
    signal.raise_signal(signal.SIGINT)


def for_ever():
    eventually(check_cancelled)
    raise AssertionError("nothing stopped it")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_in_a_finalizer_still_stops_the_work():
    class Swallower:
        def __del__(self):
            hear()

    went_on = []

    @interruptible
    def verb():
        Swallower()
        check_cancelled()
        went_on.append(True)

    with interrupted():
        verb()
    assert not went_on


@pytest.mark.parametrize("afterwards", [lambda: "a result", lambda: 1 / 0])
def test_ctrl_c_that_a_library_swallowed_gives_no_result_and_no_other_error(afterwards):
    @interruptible
    def verb():
        with contextlib.suppress(KeyboardInterrupt):
            hear()
        return afterwards()

    with interrupted():
        verb()


def test_ctrl_c_leaves_no_library_half_imported(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    with interrupted():
        interruptible(importlib.import_module)("slow_library")
    assert sys.modules.pop("slow_library").whole


def test_a_verb_that_is_called_by_a_module_being_imported_stops_at_once(tmp_path, monkeypatch):
    lines = ["import signal", "from stochepi.io.interrupts import interruptible", "@interruptible", "def verb():"]
    lines += ["    signal.raise_signal(signal.SIGINT)", "    open(__file__ + '.late', 'w').close()", "verb()"]
    (tmp_path / "users_script.py").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    with interrupted():
        importlib.import_module("users_script")
    assert not list(tmp_path.glob("*.late"))


def test_any_signal_that_ends_the_wait_ends_work_in_the_background():
    def time_out(*_):
        raise TimeoutError

    ended = threading.Event()

    def work():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        try:
            for_ever()
        except BaseException as error:
            if not isinstance(error, AssertionError):
                ended.set()

    with handling(signal.SIGUSR1, time_out), pytest.raises(TimeoutError):
        in_background(work)
    assert eventually(ended.is_set)


def test_a_handler_that_raises_nothing_lets_a_solve_finish(monkeypatch):
    expected, heard = se.solve(VACCINATION, grid=128).cost, []

    def note(*_):
        heard.append(True)

    at_call(monkeypatch, Watch, "eval")
    with handling(signal.SIGINT, note):
        assert se.solve(VACCINATION, grid=128).cost == expected
        assert heard and signal.getsignal(signal.SIGINT) is note


def test_a_handler_may_raise_its_own_exception_and_choose_its_successor():
    def leave(*_):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.exit(3)

    with handling(signal.SIGINT, leave):
        with pytest.raises(SystemExit):
            interruptible(hear)()
        assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN
        assert interruptible(hear)() is None


def test_verbs_run_on_other_threads():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(se.solve, VACCINATION).result().cost == se.solve(VACCINATION).cost


def test_a_stop_that_is_pickled_for_a_thread_of_this_process_stays_the_same():
    stop = Stop()
    assert pickle.loads(pickle.dumps(stop)) is stop


LEAVING = """
import atexit, os, signal, threading
from stochepi.io.interrupts import in_background
signal.signal(signal.SIGINT, signal.default_int_handler)
def stubborn():
    os.kill(os.getpid(), signal.SIGINT)
    {stay}
    print("ended")
atexit.register(print, "exiting")
try:
    in_background(lambda: in_background(stubborn, daemon={daemon}))
except KeyboardInterrupt:
    print("stopped")
"""


def test_an_exit_waits_for_stopped_work_in_the_background_unless_that_is_a_daemon():
    waits = python("-c", LEAVING.format(stay="threading.main_thread().join()", daemon=False))
    assert waits.stdout.split() == ["stopped", "ended", "exiting"]
    leaves = python("-c", LEAVING.format(stay="threading.Event().wait()", daemon=True))
    assert leaves.stdout.split() == ["stopped", "exiting"]
