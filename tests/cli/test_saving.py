"""Commands refuse before the work, print before they save, and leave a folder of one run."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from disks import contents, files_of_at_most, plain_user
from stored.release_1 import HERE as STORED
from stored.release_1 import PROBLEM, QUIET

import stochepi as se
from stochepi.cli import outputs, verdict
from stochepi.verbs.solving import solve

SIMULATE = ("simulate", "noisy.toml", "--paths", 64, "--dt", 0.125, "--t-end", 4, "--seed", 1)
SOLVE = ("solve", "noisy.toml")
FIT = ("fit", "quiet.toml", "counts.csv", "--observe", "I=I", "--free", "beta=0:0.1", "--starts", 1)
FORECAST = ("forecast", "counts.csv", "--population", 1e6)
EVERY_COMMAND = pytest.mark.parametrize("arguments", [SOLVE, SIMULATE, FIT, FORECAST], ids=lambda words: words[0])
TOP = ("--outcome", "top=peak(I)")


def stored_solution(problem, **_):
    return se.open_solution(STORED / ("feedback-2.nc" if problem.model.noise else "plan-2.nc"))


def some_forecast(*_, **__):
    days = pd.date_range("2021-01-01", periods=2)
    counts = {name: (("scenario", "time"), np.ones((1, 2))) for name in "ID"}
    return xr.Dataset(counts, {"scenario": ["average"], "time": days}, {"rates": "{}"})


def some_scores(*_, **__):
    scores = {name: (("forecast", "state"), np.ones((1, 2))) for name in ("mae", "mape")}
    return xr.Dataset(scores, {"forecast": ["average"], "state": ["I", "D"]}, {"origins": "2021-01-01"})


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture(autouse=True)
def little_work(tmp_path, monkeypatch):
    """Inputs, with stand-ins for what is slow and has tests of its own: solving, forecasting and drawing."""
    (tmp_path / "noisy.toml").write_text(se.dumps(PROBLEM))
    (tmp_path / "quiet.toml").write_text(se.dumps(se.Problem(QUIET, cost="I + 500*u**2", horizon=20)))
    (tmp_path / "counts.csv").write_text("time,I\n0,10\n1,12\n2,13\n3,15\n4,16\n")
    monkeypatch.setattr(se, "solve", stored_solution)
    monkeypatch.setattr(se, "forecast", some_forecast)
    monkeypatch.setattr(se, "backtest", some_scores)
    monkeypatch.setattr(verdict, "add_checks", lambda *_: None)
    monkeypatch.setattr(verdict, "add_bound", lambda *_: None)
    monkeypatch.setattr(outputs, "_png", lambda _: b"a figure")


@pytest.fixture
def no_work(monkeypatch):
    def forbid():
        for verb in ("solve", "simulate", "ensemble", "fit", "forecast"):
            monkeypatch.setattr(se, verb, raising(AssertionError("the work began")))

    return forbid


def names(folder="out"):
    return set(os.listdir(folder))


@EVERY_COMMAND
def test_json_names_the_files_that_are_written_in_the_home_folder(run, tmp_path, monkeypatch, arguments):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    files = json.loads(run(*arguments, "--json", "--out=~/out"))["files"]
    assert sorted(files) == sorted(map(str, (tmp_path / "home/out").iterdir())) and "~" not in names(".")
    assert all(xr.load_dataset(name).data_vars for name in files if name.endswith(".nc"))


@EVERY_COMMAND
@pytest.mark.parametrize("obstacle", ["read-only folder", "read-only file", "folder for a file"])
def test_an_out_that_cannot_take_the_files_is_refused_before_the_work(run, no_work, monkeypatch, arguments, obstacle):
    last = Path(json.loads(run(*arguments, "--json", "--out", "out"))["files"][-1]).name
    inputs = {path.name: path.read_bytes() for path in Path().glob("*.*")}
    no_work()
    with plain_user() as folder:
        os.chdir(folder)
        for name, content in inputs.items():
            Path(name).write_bytes(content)
        Path("out").mkdir(0o500 if obstacle == "read-only folder" else 0o700)
        if obstacle == "read-only file":
            Path("out", last).touch(0o400)
        if obstacle == "folder for a file":
            Path("out", last).mkdir()
        assert "cannot be written" in run(*arguments, "--out", "out", status=2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((*SIMULATE, "--outcome", ".=peak(I)"), "NetCDF cannot hold"),
        ((*SIMULATE, "--outcome", "=peak(I)"), "NetCDF cannot hold"),
        ((*SIMULATE, "--outcome", "caf\udce9=peak(I)"), "NetCDF cannot hold"),
        ((*SIMULATE, "--outcome", "a/b=peak(I)", "--outcome", "a per b=peak(S)"), "Rename one"),
        ((*FIT, "--observe", "_nc4_non_coord_I=I"), "NetCDF cannot hold"),
        ((*FIT, "--free", "I=low:high"), "two numbers"),
        ((*SOLVE, "--paths", 2**40), "paths"),
        ((*SOLVE, "--seed", 2**63), "--seed"),
        ((*SIMULATE, "--checkpoint", "simulation.nc"), "this run reads"),
        (("forecast", "forecast.csv", "--population", 1e6), "this run reads"),
    ],
)
def test_what_would_fail_or_be_lost_later_is_refused_before_the_work(run, no_work, arguments, words):
    Path("forecast.csv").write_bytes(Path("counts.csv").read_bytes())
    no_work()
    assert words in run(*arguments, "--out", ".", status=2)


@pytest.mark.parametrize("paths", [1, 64])
def test_unusual_names_that_netcdf_can_hold_are_saved(run, paths):
    given = ["ill/day", "row", "пик, %"]
    run(*SIMULATE, "--paths", paths, *(f"--outcome={name}=peak(I)" for name in given), "--out", "out")
    assert {"ill per day", "row", "пик, %"} < set(xr.load_dataset("out/simulation.nc"))
    assert list(pd.read_csv("out/outcomes.csv"))[-3:] == given


@EVERY_COMMAND
@pytest.mark.parametrize("style", [(), ("--json",)], ids=["text", "json"])
def test_with_no_room_the_answer_is_printed_and_the_folder_stays_as_it_was(command, arguments, style):
    _, answer, _ = command(*arguments, *style, "--out", "out")
    for path in Path("out").iterdir():
        path.write_text("old")
    with files_of_at_most(Path("noisy.toml").stat().st_size + 4000):
        status, printed, message = command(*arguments, *style, "--out", "out")
    assert status == 2 and printed == answer.partition("Wrote")[0] != ""
    assert message.startswith("error: out/") and "(File too large)" in message and message.count("\n") == 1
    assert set(contents(Path("out")).values()) == {b"old"}


@pytest.mark.parametrize(
    ("first", "second", "stale"),
    [
        ((*SIMULATE, *TOP), SIMULATE, {"outcomes.csv"}),
        (SOLVE, ("solve", "quiet.toml"), {"policy.csv", "policy_map.png", "value_map.png"}),
        (("solve", "quiet.toml"), SOLVE, {"plan.csv", "plan.png"}),
        (("solve", "two.toml"), SOLVE, {"policy_2_map.png"}),
        (FORECAST, (*FORECAST, "--backtest", 0), {"backtest.nc", "backtest.csv"}),
        ((*SIMULATE, *TOP), SOLVE, set()),
    ],
)
def test_a_second_run_removes_what_is_left_of_the_first(run, monkeypatch, first, second, stale):
    Path("two.toml").write_text(se.dumps(PROBLEM).replace("[model.controls]", "[model.controls]\nv = [0, 1]"))
    with monkeypatch.context() as patch:
        if "two.toml" in first:
            patch.setattr(se, "solve", lambda problem, **_: solve(problem, grid=9))
        run(*first, "--out", "out")
    before = names()
    run(*second, "--out", "out")
    assert before - names() == stale


@pytest.mark.parametrize("earlier", [SIMULATE, (*SIMULATE, *TOP)], ids=["never written", "edited"])
def test_a_file_of_the_users_is_kept_with_a_warning(command, earlier):
    command(*earlier, "--out", "out")
    Path("out/outcomes.csv").write_text("mine")
    status, _, message = command(*SIMULATE, "--out", "out")
    assert status == 0 and "outcomes.csv is not from this run" in message
    assert Path("out/outcomes.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("stop", "status", "words"),
    [
        (raising(se.SolveError("no path ends")), 2, "error: no path ends\n"),
        (raising(KeyboardInterrupt), 130, "Interrupted.\n"),
        (lambda *_: signal.raise_signal(signal.SIGTERM), 143, ""),
    ],
    ids=["error", "ctrl-c", "kill"],
)
@pytest.mark.parametrize("stage", [(verdict, "add_checks"), (outputs, "_png")], ids=["check", "figure"])
def test_a_solution_outlives_its_check_and_its_figures(command, monkeypatch, stop, status, words, stage):
    keys = json.loads(command("solve", "quiet.toml", "--json", "--out", "out")[1]).keys()
    monkeypatch.setattr(*stage, stop)
    found, printed, message = command(*SOLVE, "--json", "--out", "out")
    assert (found, message) == (status, words) and json.loads(printed).keys() == keys
    assert names() == {"solution.nc", "policy.csv"} and se.open_solution("out/solution.nc") == stored_solution(PROBLEM)


def test_ctrl_c_during_the_work_is_one_line_and_status_130(command, monkeypatch):
    monkeypatch.setattr(se, "ensemble", raising(KeyboardInterrupt))
    assert command(*SIMULATE, "--out", "out") == (130, "", "Interrupted.\n") and not names()


@pytest.mark.parametrize(("sink", "status"), [("closed pipe", 0), ("full disk", 2)])
def test_output_that_cannot_be_printed_does_not_prevent_saving(command, monkeypatch, sink, status):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, open("log", "w") as log, monkeypatch.context() as patch:
        log.seek(10**6)
        patch.setattr(sys, "stdout", pipe if sink == "closed pipe" else log)
        with files_of_at_most(10**6):
            found, _, message = command(*SOLVE, "--out", "out")
    assert found == status and ("standard output" in message) == bool(status) and "solution.nc" in names()


def test_a_closed_pipe_ends_no_process_in_a_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "stochepi", "list"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
