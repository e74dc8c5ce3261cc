"""Progress in terminals, notebooks and logs."""

import io
import re
import threading
import time
import types

import pytest
from support import VACCINATION, study

import stochepi as se
from stochepi.io import progress


def test_terminals_and_notebooks_show_the_rate_and_the_time_left(monkeypatch, capsys):
    study(3000)  # it may have to compile, which a log would hear of
    capsys.readouterr()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    study(3000)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_watched", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    study(3000)
    shown = capsys.readouterr().err
    assert "paths/s" in shown and "s left" in shown
    monkeypatch.setattr(progress, "_in_notebook", lambda: True)
    study(3000)
    assert "██ 100% " in capsys.readouterr().out


def eventually(condition):
    for _ in range(3000):
        if condition():
            return True
        time.sleep(0.01)
    return False


def test_a_log_gets_plain_lines_from_work_that_never_reports(monkeypatch):
    log = io.StringIO()
    monkeypatch.setattr(progress, "LOG_QUIET_SECONDS", 0.01)
    monkeypatch.setattr("sys.stderr", log)
    with progress.progress("Solving", None, ""), progress.progress("Solving", None, "nodes"):
        progress.report_stage("grid 257")
        assert eventually(lambda: "Solving (grid 257): " in log.getvalue())
        with progress.progress("Simulating", 4, "paths") as advance:
            advance(1)
            assert eventually(lambda: "Solving (grid 257, simulating): " in log.getvalue() and "25%" in log.getvalue())
    assert all(line.isprintable() and line.startswith("Solving") for line in log.getvalue().split("\n")[:-1])
    assert not any(thread.name == "stochepi progress" for thread in threading.enumerate())


def test_a_log_hears_ever_more_seldom(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    with progress.progress("Simulating", 600, "paths") as advance:
        for clock[0] in range(600):
            advance(1)
    out, err = capsys.readouterr()
    assert out == "" and 8 < len(err.splitlines()) < 16


@pytest.mark.parametrize("method", ["direct", "pontryagin"])
def test_a_plan_shows_its_mesh(method, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_LOG_GROWTH", 1)
    monkeypatch.setattr(progress, "_BEAT_SECONDS", 0.001)
    se.solve(VACCINATION, method=method)
    out, err = capsys.readouterr()
    assert out == "" and re.search(r"^Solving \(\d+ cells", err, re.M)
