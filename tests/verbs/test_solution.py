"""Solutions on disk."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import VACCINATION

import stochepi as se

STORED = Path(__file__).parent.parent / "stored"


@settings(max_examples=3)
@pytest.mark.parametrize(("name", "grid"), [("sir-logistic", 33), ("sir-saturated", 17), ("measles-isolation", None)])
@given(st.floats(0.5, 1.5))
def test_a_saved_solution_reads_back_equal(tmp_path, name, grid, factor):
    problem = se.load(name)
    solution = se.solve(problem.replace(beta=factor * problem.model.parameters["beta"]), grid=grid)
    solution.save(tmp_path / "s.nc")
    again = se.open_solution(tmp_path / "s.nc")
    assert again == solution and again.problem == solution.problem


def test_files_of_format_one_still_open():
    feedback, plan = se.open_solution(STORED / "feedback-1.nc"), se.open_solution(STORED / "plan-1.nc")
    assert feedback.value(x=1, t=1) == pytest.approx(0.870, abs=0.02)
    assert feedback.policy(x=1, t=1)["u"] == pytest.approx(-0.762, abs=0.02)
    assert plan.decisions == pytest.approx({"a": 0.5}, abs=1e-4)
    assert se.evaluate(plan.problem, plan.policy).mean == pytest.approx(plan.cost)


def test_other_files_are_refused_with_the_cause(tmp_path, logistic):
    path = tmp_path / "s.nc"
    logistic.save(path)
    content = path.read_bytes()
    xr.load_dataset(path).assign_attrs(format_version=99).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(se.DataError, match="later format"):
        se.open_solution(path)
    for damaged in (content[:2000], b"text"):
        path.write_bytes(damaged)
        with pytest.raises(se.DataError, match="damaged"):
            se.open_solution(path)


def test_the_look_up_table_is_the_policy(tmp_path, logistic):
    logistic.to_csv(tmp_path / "p.csv", nodes=17)
    table = pd.read_csv(tmp_path / "p.csv")
    assert len(table) == 17**2
    assert table.Y.to_numpy() == pytest.approx(logistic.policy(S=table.S, I=table.I)["Y"], abs=1e-9)
    se.solve(VACCINATION).to_csv(tmp_path / "p.csv")
    assert list(pd.read_csv(tmp_path / "p.csv")) == ["time", "S", "I", "u"]
