"""The command line, as a user runs it."""

import json
import math

import outbreaks
import pandas as pd
import pytest
from support import python

import stochepi as se
from examples.boarding_school import COUNTS, MODEL
from examples.forecast import KRASNOYARSK, simulated
from stochepi.cli import _app
from stochepi.io import progress

OWN = """
[model]
states = { healthy = "herd - sick", sick = 8 }
parameters = { herd = 400, lambda = 0.4, cure = 0.15, price = 0.5 }
controls = { jabs = [0, 20] }
flows = ["healthy -> sick: lambda*healthy*sick/herd", "sick ->: cure*sick", "healthy ->: jabs"]
noise = "demographic"

[problem]
cost = "sick + price*jabs^2"
domain = { sick = [1, "herd"] }
"""


def test_help_loads_no_heavy_library():
    done = python("-X", "importtime", "-m", "stochepi", "--help")
    assert "solve" in done.stdout
    assert not {"numpy", "numba", "xarray", "sympy", "matplotlib", "casadi"} & set(done.stderr.split())


def test_every_command_has_help(run):
    for command in _app.registered_commands:
        assert "Usage" in run(command.name or command.callback.__name__, "--help")


def test_what_is_listed_can_be_shown_and_loaded(run):
    names = [line.split()[0] for line in run("list").splitlines()]
    assert len(names) == 20 and all(se.loads(run("show", name)) == se.load(name) for name in names)


@pytest.mark.slow
def test_a_scenario_of_ones_own_goes_from_text_to_a_checked_map(run, tmp_path):
    (tmp_path / "herd.toml").write_text(OWN)
    printed = run("solve", "herd.toml", "--set", "price=0.8", "--out", "results")
    assert all(words in printed for words in ("Optimal cost", "Error", "(agrees)", "Saving", "sick.low 100 %"))
    assert {path.name for path in (tmp_path / "results").iterdir()} == {
        "solution.nc",
        "policy.csv",
        "policy_map.png",
        "value_map.png",
    }
    assert se.open_solution("results/solution.nc").problem.model.parameters["price"] == 0.8
    arguments = ("simulate", "herd.toml", "--seed", 1, "--outcome", "top=peak(sick)", "--json", "--out", "runs")
    free, steered = (
        json.loads(run(*arguments, *more))["final"]["top"]["mean"] for more in ((), ("--policy", "results/solution.nc"))
    )
    assert steered < 0.8 * free and pd.read_csv("runs/outcomes.csv").top[0] == pytest.approx(steered)


def test_an_outcome_that_never_happened_is_printed_with_its_upper_limit(run):
    arguments = ("simulate", "sir-saturated", "--paths", 512, "--dt", 0.1, "--seed", 1, "--outcome", "huge=peak(I) > 5")
    assert "huge is 1 on 0 % of paths (0 to 0.7179 %" in run(*arguments)
    interval = json.loads(run(*arguments, "--json"))["shares"]["huge"]["share_interval"]
    assert interval == pytest.approx([0, 1 - 0.025 ** (1 / 512)])


def test_json_has_the_cost_its_error_and_the_check(run):
    report = json.loads(run("solve", "sir-logistic", "--json"))
    assert abs(report["cost"] - 291.415) <= report["error"]
    assert abs(report["check"]["mean"] - report["cost"]) < 3 * report["check"]["sem"] < report["constant"]["saving"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["measles-isolation", "sirvd-pessimistic", "seir-hcd", "economy-ulyanovsk"])
def test_plans_are_solved_checked_and_drawn(run, tmp_path, name):
    report = json.loads(run("solve", name, "--json", "--out", "."))
    assert report["check"]["agrees"] and (tmp_path / "plan.png").stat().st_size > 10_000
    assert report["constant"] is None or report["constant"]["saving"] > -report["error"]
    if name == "economy-ulyanovsk":  # spending is not worth it there, and prints as nothing
        assert not se.open_solution(tmp_path / "solution.nc").policy.values.any()


def test_a_plan_whose_two_costs_differ_by_more_than_tol_fails_its_check(run):
    assert "(agrees)" in run("solve", "measles-isolation")
    assert "DISAGREES" in run("solve", "measles-isolation", "--method", "pontryagin", "--tol", 1e-14)


@pytest.mark.slow
def test_read_fit_and_forecast(run, tmp_path):
    COUNTS.to_csv("school.csv", sep=";", index=False, date_format="%d.%m.%Y")
    assert run("read", "school.csv").splitlines()[:2] == ["time,in_bed", "1978-01-22,3"]
    (tmp_path / "school.toml").write_text(se.dumps(MODEL))
    free = ("--free", "beta=0:5", "--free", "gamma=0:2")
    assert "1.669226" in run(
        "fit", "school.toml", "school.csv", "--observe", "in_bed=I", *free, "--start", "1978-01-21", "--out", "."
    )
    assert se.load("fitted.toml").model.parameters["gamma"] == pytest.approx(0.44345, rel=1e-5)
    simulated().to_dataframe().to_csv("town.csv")
    assert "last trend" in run("forecast", "town.csv", "--population", 1e6, "--backtest", 1, "--out", ".")
    assert len(pd.read_csv("forecast.csv")) == 4 * 8 and len(pd.read_csv("backtest.csv")) == 12


def test_fit_takes_a_weekly_count_to_cover_its_week(run, tmp_path):
    totals = outbreaks.sir(range(0, 85, 7), [0.2])[2]
    pd.DataFrame({"week": [f"2021-W{k:02}" for k in range(1, 13)], "n": totals[1:] - totals[:-1]}).to_csv("weeks.csv")
    (tmp_path / "town.toml").write_text(se.dumps(outbreaks.model(beta=0.5)))
    settings = ("--observe", "n=incidence(S -> I)", "--free", "beta=0:1", "--start", "2021-01-04", "--json")
    report = json.loads(run("fit", "town.toml", "weeks.csv", *settings, "--out", "."))
    assert report["parameters"]["beta"] == pytest.approx(0.2, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "population", "states"),
    [
        ("krasnoyarsk.csv", 2_850_000, KRASNOYARSK),
        (
            "dpc-covid19-ita-andamento-nazionale.csv",
            59.3e6,
            {"I": "totale_positivi", "R": "dimessi_guariti", "D": "deceduti"},
        ),
    ],
)
def test_forecast_runs_on_published_files(run, shared, name, population, states):
    mapping = [word for pair in states.items() for word in ("--state", "=".join(pair))]
    report = json.loads(
        run("forecast", shared / name, "--population", population, *mapping, "--fill", "--backtest", 2, "--json")
    )
    ill = {scenario: list(days.values()) for scenario, days in report["forecast"]["I"].items()}
    assert ill["optimistic"][-1] < ill["pessimistic"][-1] and len(report["backtest"]["mae"]["I"]) == 6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("solve", "sir-logistc"), "Did you mean 'sir-logistic'"),
        (("solve", "sir-logistic", "--set", "bta=1"), "Did you mean 'beta'"),
        (("solve", "sir-logistic", "--set", "beta"), "NAME=VALUE"),
        (("solve", "sir-logistic", "--set", "I=-1"), "negative"),
        (("solve", "sir-logistic", "--out", "file/folder"), "cannot be made"),
        (("solve", "seir-hcd", "--set", "r=0.01"), "No plan keeps"),
        (("simulate", "sir-logistic", "--policy", "file"), "not a solution"),
        (("read", "absent.csv"), "cannot be read"),
        (("read", "."), "cannot be read"),
    ],
)
def test_a_mistake_is_one_message_and_status_two(run, tmp_path, monkeypatch, arguments, words):
    monkeypatch.setattr(progress, "LOG_QUIET_SECONDS", math.inf)  # a slow machine would report its progress too
    (tmp_path / "file").write_text("text")
    message = run(*arguments, status=2)
    assert words in message and len(message.splitlines()) == 1


def test_read_prints_groups_and_notes_what_python_is_told(command, tmp_path):
    rows = [
        f"2015,{week},{place},{week * size}" for week in (5, 7, 8) for place, size in zip("abc", (4, 9, 2), strict=True)
    ]
    (tmp_path / "t.csv").write_text("\n".join(["y,w,place,n", *rows]))
    flags = [
        "--time",
        "y",
        "--time",
        "w",
        "--weeks",
        "cdc",
        "--by",
        "place",
        "--where",
        "place=a",
        "--where",
        "place=b",
    ]
    status, printed, notes = command("read", "t.csv", *flags)
    assert status == 0 and printed.splitlines()[:3] == ["time,place,n", "2015-02-01,a,20", "2015-02-01,b,45"]
    attrs = se.read_series("t.csv", time=["y", "w"], weeks="cdc", by="place", where={"place": ["a", "b"]}).attrs
    noted = dict(note.split(": ") for note in notes.strip().split("; "))
    assert noted["no row for"] == "2015-02-08"
    assert all(attrs[kind.replace(" ", "_")] == words for kind, words in noted.items())
