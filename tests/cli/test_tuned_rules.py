"""`stochepi solve` tunes a rule, and `simulate` follows it."""

import json

import pytest

SCENARIO = """
[model]
states = { x = 1 }
parameters = { rate = 0 }
controls = { u = [0, 2] }
drift = { x = "-u" }
signed = ["x"]

[problem]
cost = "u**2"
terminal_cost = "x**2"
horizon = 1
decisions = { rate = [0, 2] }
"""


def test_a_rule_is_tuned_saved_and_followed(run, tmp_path):
    (tmp_path / "drain.toml").write_text(SCENARIO)
    report = json.loads(run("solve", "drain.toml", "--policy", "u=rate", "--json", "--out", "best"))
    assert report["decisions"] == pytest.approx({"rate": 0.5}, abs=0.005) and report["check"]["agrees"]
    assert (tmp_path / "best" / "paths.png").exists()
    assert "0.5" in run("simulate", "drain.toml", "--policy", "best/solution.nc")
