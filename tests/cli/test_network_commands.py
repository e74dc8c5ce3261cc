"""A network's solution on the command line. Training has tests of its own, so a stand-in takes its place."""

import json
from pathlib import Path

import pytest
from network_policies import CLINIC, clinic_policy, solution_with

import stochepi as se
from stochepi.cli import outputs


@pytest.fixture
def asked(monkeypatch, command):
    """The options that `solve` was given."""
    problem, options = CLINIC.replace(model=CLINIC.model.with_noise(None)), {}
    best = solution_with(problem, clinic_policy(problem))
    best.attrs["cost"] = se.evaluate(problem, best.policy).mean
    Path("clinic.toml").write_text(se.dumps(problem))
    monkeypatch.setattr(se, "solve", lambda _, **given: options.update(given) or best)
    monkeypatch.setattr(outputs, "_png", lambda _: b"a figure")
    return options


def test_solve_saves_a_network_that_simulate_then_follows(run, asked):
    out = run("solve", "clinic.toml", "--method", "network", "--seed", 7, "--out", "best")
    assert (asked["method"], asked["seed"]) == ("network", 7)
    assert "Cost of this policy" in out and "(agrees)" in out and "S in [0, 100], I in [0, 100]" in out
    figures = {f"policy_{k}{kind}.png" for k in ("", "2_") for kind in ("map", "over_time")}
    assert {path.name for path in Path("best").iterdir()} == {"solution.nc", "paths.csv", "paths.png", *figures}
    final = json.loads(run("simulate", "clinic.toml", "--policy", "best/solution.nc", "--json"))["final"]
    assert final["I"]["value"] == pytest.approx(float(se.open_solution("best/solution.nc").data.I[-1]))
