"""Inputs come from pandas, xarray and files, and the model keeps their numbers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stochepi as se
from stochepi.model.model import equations_of
from stochepi.model.scenario import loads_saved
from stochepi.native import cache

DAYS = pd.date_range("2021-01-01", periods=3)
DOSES = pd.Series([1.0, 2.0, 3.0], DAYS)
BY_AGE = pd.DataFrame({"40+": [4, 5, 6], "0-39": [1, 2, 3]}, DAYS).rename_axis(index="date", columns="age")
SCENARIO = """\
[model]
groups = { age = ["0-39", "40+"] }
start = 2021-01-01
states = { "S[age]" = { file = "people.csv", column = "people" } }
parameters = { "C[age, age]" = { file = "contacts.csv" } }
inputs = { "supply[age]" = { file = "data/doses.csv", column = "doses", between = "linear", dayfirst = true } }
"""
FILES = {
    "people.csv": "Census\n\ncode;age;people\n2;40+;2.000,5\n1;0-39;1000\n",
    "contacts.csv": ",40+,0-39\n0-39,2,1\n40+,4,3\n",
    "data/doses.csv": "date,age,doses\n01/01/2021,40+,4\n01/01/2021,0-39,1\n02/01/2021,0-39,2\n02/01/2021,40+,5\n",
}


def with_input(value, key="supply", start="2021-01-01"):
    return se.Model({"x": 0}, groups={"age": ["0-39", "40+"]}, inputs={key: value}, start=start)


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "data").mkdir()
    for name, text in {**FILES, "model.toml": SCENARIO}.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "model.toml"


@pytest.mark.parametrize(
    "value",
    [
        DOSES[::-1],
        DOSES.tz_localize("Asia/Tokyo"),
        DOSES.to_period("D"),
        DOSES.astype("Int64").reindex(pd.date_range("2020-12-30", "2021-01-05")),
        DOSES.rename("doses").rename_axis("date").reset_index(),
        xr.DataArray(DOSES, dims="time"),
        {"times": DAYS.date, "values": np.arange(1, 4)},
    ],
)
def test_every_form_gives_the_same_table(value):
    table = {"times": ["2021-01-01", "2021-01-02", "2021-01-03"], "values": [1, 2, 3], "between": "held"}
    assert with_input(value).to_dict()["inputs"] == {"supply": table}


@pytest.mark.parametrize(
    "value",
    [BY_AGE, BY_AGE.stack(), BY_AGE.stack().rename("doses").reset_index(), xr.DataArray(BY_AGE).T],
)
def test_groups_are_aligned_by_label(value):
    assert with_input(value, "supply[age]").to_dict()["inputs"]["supply[age]"]["values"] == [[1, 4], [2, 5], [3, 6]]


@pytest.mark.parametrize(
    ("value", "end"),
    [
        (DOSES, 3),
        ({"values": DOSES, "between": "linear"}, 2),
        ({"times": [0, 1, 5], "values": [1, 2, 3]}, 5),
        (pd.Series(1, pd.date_range("2021-01-01", periods=3, freq="MS")), 31 + 28 + 31),
        (pd.Series(1, pd.PeriodIndex(["2021"], freq="Y")), 365),
        ({"values": DOSES, "until": "2021-02-01"}, 31),
        (5, np.inf),
    ],
)
def test_a_table_covers_its_last_interval_and_keeps_that_when_saved(value, end):
    model = with_input(value)
    for copy in (model, se.loads(se.dumps(model)).model, pickle.loads(pickle.dumps(model))):
        assert copy == model and equations_of(copy).tables["supply"].end == end


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((DOSES, "supply", None), 'its times are dates.*start="2021-01-01"'),
        ((DOSES, "supply", "2020-12-01"), r"begins at t = 31 \(2021-01-01\)"),
        ((DOSES.where(DOSES != 2),), "at 2021-01-02 is missing"),
        ((DOSES * np.inf,), "is infinite"),
        ((pd.concat([DOSES, DOSES]),), "2021-01-01 is given twice"),
        ((pd.Series([1], ["01/02/2021"]),), "neither a number nor a date"),
        (([1, 2, 3],), "expected values with their times"),
        (({"times": [0, 1], "values": [1]},), "the shape is wrong"),
        (({"values": DOSES, "betwen": "linear"},), "Did you mean 'between'"),
        (({"values": DOSES, "until": 1},), "before its last row"),
        ((BY_AGE,), "it has 2 columns"),
        ((DOSES, "supply[age]"), "over time and age"),
        ((BY_AGE[["40+"]], "supply[age]"), "nothing is given for age = '0-39'"),
        ((BY_AGE.rename(columns={"40+": "50+"}), "supply[age]"), "'50\\+' is no label"),
    ],
)
def test_a_bad_input_is_named(arguments, words):
    with pytest.raises(se.ModelError, match=f"input 'supply'.*{words}"):
        with_input(*arguments)


def test_a_scenario_reads_the_files_beside_it_and_is_then_whole_without_them(scenario):
    problem = se.load(scenario)
    keywords = problem.model.to_dict()
    assert keywords["states"]["S[age]"] == [1000, 2000.5] and keywords["parameters"]["C[age, age]"] == [[1, 2], [3, 4]]
    assert keywords["inputs"]["supply[age]"]["values"] == [[1, 4], [2, 5]]
    assert loads_saved(se.dumps(problem), "result") == problem
    with pytest.raises(se.ModelError, match="names a file"):
        loads_saved(SCENARIO, "result")


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("contacts.csv", "1,2,3\n", "expected a matrix of 2 by 2"),
        ("contacts.csv", "1,2\n3,\n5,6\n", "line 1: unknown label '1'"),
        ("contacts.csv", "1;2\n3;1.234\n", "line 2: '1.234' can be read two ways"),
        ("people.csv", "age,people\n0-39,1\n", "nothing is given for '40\\+'"),
        ("people.csv", "age,people\n0-39,1\n40+,many\n", "line 3: 'many' is not a number"),
    ],
)
def test_a_bad_file_of_values_is_named(scenario, name, text, words):
    scenario.with_name(name).write_text(text)
    with pytest.raises(se.DataError, match=f"{name}.*{words}"):
        se.load(scenario)


def test_a_longer_table_is_still_interpolated_and_compiles_nothing():
    model = se.Model(
        {"x": 0}, drift={"x": "supply"}, inputs={"supply": {"values": pd.Series([0, 2]), "between": "linear"}}
    )
    assert se.simulate(model, 1).x[-1] == pytest.approx(1)
    compiled, values = len(cache.compiled), np.random.default_rng(1).random(3651)
    longer = se.simulate(model.replace(supply=pd.Series(values)), 3650)
    assert longer.x[-1] == pytest.approx(np.trapezoid(values), rel=1e-9) and len(cache.compiled) == compiled
