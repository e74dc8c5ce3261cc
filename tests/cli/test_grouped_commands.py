"""The commands on scenarios with groups and dates."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_groups import DECAY, STEERING

import stochepi as se


def scenario(model, **changes):
    Path("s.toml").write_text(se.dumps(se.Model(**model.to_dict() | changes)), "utf-8")
    return "s.toml"


def test_simulate_sets_entries_stops_at_a_date_and_saves_labels_as_text(run):
    labels = ["=1+1", "a/b, 'c'"]
    path = scenario(DECAY, groups={"age": labels}, start="2021-01-01", initial_time=2)
    arguments = ["--set", "I=[10, 20]", "--set", "rate['=1+1']=0.2", "--outcome", "left[a]=final(I[a])"]
    report = json.loads(run("simulate", path, *arguments, "--t-end", "2021-01-08", "--json", "--out", "out"))
    left = [10 * np.exp(-1), 20 * np.exp(-1.5)]
    assert report["final"]["left"]["value"] == pytest.approx(dict(zip(labels, left, strict=True)))
    assert (report["groups"], report["t_end"], report["end_date"]) == ({"age": labels}, 7, "2021-01-08")
    saved, table = xr.load_dataset("out/simulation.nc"), pd.read_csv("out/simulation.csv", parse_dates=["date"])
    assert saved.age.values.tolist() == labels and saved.I.long_name == "Ill (people)"
    assert table.age[-2:].tolist() == ["'=1+1", labels[1]] and table.I[-2:].tolist() == pytest.approx(left)
    assert table.date.iloc[-1] == saved.date[-1] == np.datetime64("2021-01-08")


def test_many_entries_are_printed_short(run):
    states = {"I[age]": list(range(60))}
    lines = run(
        "simulate", scenario(DECAY, groups={"age": 60}, states=states, parameters={"rate[age]": 0})
    ).splitlines()
    assert len(lines) == 9 and lines[2].split() == ["I[59]", "59"] and "largest entries of I (60)" in lines[-1]


def test_a_grouped_plan_is_solved_saved_and_followed(run):
    Path("s.toml").write_text(se.dumps(STEERING), "utf-8")
    assert "v = [-0.5, -0.375]" in run("solve", "s.toml", "--out", "best")
    final = json.loads(run("simulate", "s.toml", "--policy", "best/solution.nc", "--json"))["final"]
    assert list(final["x"]["value"].values()) == pytest.approx([0.5, 0.125], abs=1e-3)
