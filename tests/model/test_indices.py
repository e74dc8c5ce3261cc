"""Groups in the model language: indices, sums, labelled values, and what is refused."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import stochepi as se
from stochepi.model.model import equations_of

AGES, TOWNS = ["0–19", "20-39", "40+"], ["L'Aquila", '<b>"$x$"</b>']
X, C, P = np.array([2.0, 3, 5]), np.arange(9.0).reshape(3, 3), np.array([[1.0, 2], [3, 4], [5, 7]])
GROUPS = {"age": AGES, "town": TOWNS}
PARAMETERS = {"x[age]": X, "C[age, age]": C, "P[age, town]": P, "b": 10}


def model(**keywords):
    return se.Model(**{"groups": GROUPS, "states": {"S[age]": 1}, "parameters": PARAMETERS} | keywords)


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("y", "sum(x)", X.sum()),
        ("y", "sum(x**2/sum(x)) + max(x) - min(P)", (X**2).sum() / X.sum() + 4),
        ("y", "sum(C[a, a]*x[a] for a) + x['40+'] + P['0–19', 'L''Aquila']", C.diagonal() @ X + 6),
        ("y", "sum(C[a, b]*P[b, r] for a, b, r)", (C @ P).sum()),
        ("y", "sum(1 for a in age for r in town) + sum(x[a] for a if a != '20-39')", 13),
        ("y[a]", "b*sum(C[a, b]*x[b] for b)", 10 * C @ X),
        ("y[a]", "sum(x[a]*C[b, a]/x[b]/2 for b)", X * (C.T @ (1 / X)) / 2),
        ("y[a]", "sum(C[b, a]*x[b] - C[a, b]*x[a] for b)", C.T @ X - C.sum(axis=1) * X),
        ("y[a]", "sum(exp(-C[a, b]) + C[a, b] for b)", (np.exp(-C) + C).sum(axis=1)),
        ("y[age]", "(age > 0)*x[age - 1] + age", [0, 3, 5]),
        ("y[r, a]", "sum(C[a, b]*P[b, r] for b)", (C @ P).T),
        ("y[a, c]", "where(C[a, c] > 0, 1/C[a, c], 0)", np.divide(1, C, out=0 * C, where=C > 0)),
        ("y[age, age]", "x[age]*C[age_2, age]", X[:, None] * C.T),
        ("y[a]", "floor(x[a]/2) + ceil(x[a]/2) + mod(-x[a], 3)", X + np.mod(-X, 3)),
    ],
)
def test_indices_mean_what_numpy_computes(key, text, expected):
    np.testing.assert_allclose(model(parameters={key: text} | PARAMETERS).parameters["y"], expected)


FRAME = pd.DataFrame(P, AGES, TOWNS)
ARRAY = xr.DataArray(P, {"age": AGES, "town": TOWNS}, ("age", "town"))


@pytest.mark.parametrize(
    "value",
    [
        P.tolist(),
        FRAME.iloc[::-1, ::-1],
        FRAME.rename_axis(index="age", columns="town").T,
        pd.Series({(a, r): FRAME.loc[a, r] for r in TOWNS for a in AGES}),
        FRAME.iloc[::-1].to_dict("index"),
        ARRAY.isel(age=[2, 0, 1]).T,
        scipy.sparse.csr_matrix(P),
        {"sparse": [[a, r, FRAME.loc[a, r]] for r in TOWNS for a in AGES]},
    ],
    ids=lambda value: type(value).__name__,
)
def test_labelled_values_are_aligned_by_label(value):
    assert model().replace(P=value) == model()


def test_replace_sets_a_whole_name_or_one_entry_and_what_is_defined_by_them_follows():
    seeded = model(states={"I['40+']": 1, "S[a]": "10*x[a] - I[a]", "I[age]": 0})
    assert seeded.states["S"].values.tolist() == [20, 30, 49]
    assert seeded.replace(I=2).states["S"].values.tolist() == [18, 28, 48]
    assert seeded.replace(**{"x['20-39']": 7}, S="x[a]").states["S"].sel(age="20-39") == 7
    assert seeded.replace(**{"C['40+', '0–19']": -1}).parameters["C"].values[2].tolist() == [-1, 7, 8]


def test_flows_run_wherever_both_ends_exist_and_the_matrix_is_not_zero():
    flows = ["S[a] -> S[a + 1]: S[a]", "S[i] -> S[j]: M[i, j]*S[i]"]
    moving = model(parameters={"M[age, age]": [[9, 0, 1], [0, 9, 0], [0, 2, 9]]}, flows=flows)
    routes = [[name[3:-2] for name in flow.change] for flow in equations_of(moving).flows]
    assert routes == [[AGES[i], AGES[j]] for i, j in [(0, 1), (1, 2), (0, 2), (2, 1)]]


@pytest.mark.parametrize(("name", "moved"), [("W", [3]), ("W[a]", [1, 1, 1]), ("W[age]", [1, 1, 1])])
def test_a_wiener_process_is_shared_unless_its_name_has_an_index(name, moved):
    assert list(map(len, equations_of(model(noise={name: {"S[a]": "x[a]"}})).diffusion)) == moved


def test_a_sparse_matrix_is_kept_by_its_entries():
    ring = scipy.sparse.eye(1500, k=1) + scipy.sparse.eye(1500, k=-1)
    towns = se.Model({"I[n]": 1}, {"M[n, n]": ring}, flows=["I[i] -> I[j]: M[i, j]*I[i]"], groups={"n": 1500})
    assert len(equations_of(towns).flows) == ring.nnz and len(se.dumps(towns)) < 100 * ring.nnz
    assert se.loads(se.dumps(towns)).model == towns


def test_text_and_pickles_keep_groups_labels_inputs_and_the_clock():
    doses = pd.Series([1.5, 2, 1 / 3], pd.date_range("2021-01-01", periods=3, freq="MS"))
    whole = model(
        controls={"v[age]": (0, X)},
        inputs={"supply": {"values": doses, "between": "linear"}},
        start=datetime.date(2021, 1, 1),
        flows=["S[a] ->: v[a]"],
        events=[{"when": "S[a] < 0.5", "set": {"S[a]": 1}}, {"at": datetime.date(2021, 2, 3), "set": {"S": X}}],
        labels={"S": "Susceptible (people)", "age": "Âge"},
    ).from_time("2021-01-08")
    problem = se.Problem(whole, cost="sum(S)", horizon=pd.Timestamp("2021-03-01"), constraints=["sum(v) <= supply"])
    for copy in (se.loads(se.dumps(problem)), pickle.loads(pickle.dumps(problem))):
        assert copy == problem
        assert copy.model.groups == {"age": tuple(AGES), "town": tuple(TOWNS)} and copy.model.initial_time == 7
        assert copy.model.labels["age"] == "Âge" and copy.model.inputs["supply"]["values"] == (1.5, 2, 1 / 3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"states": {"S[age]": [1, 2]}}, r"states, 'S\[age\]': the shape is wrong. Expected 3 \(age\) values, got 2"),
        ({"parameters": {"C[age, age]": [[1, 2, 3], [1]]}}, r"'C\[age, age\]': the shape is wrong"),
        ({"parameters": {"P[age, town]": P.T}}, r"3 \(age\) by 2 \(town\) values, got 2 by 3"),
        ({"states": {"S": [1, 2, 3]}}, "states, 'S': expected a number.*a key with its group"),
        ({"controls": {"u[town]": [(0, 1), (0, 2)]}}, r"give one \(low, high\)"),
        ({"states": {"S[age]": [1, np.nan, 3]}}, r"S\['20-39'\] is NaN"),
        ({"states": {"S[age]": pd.Series(X, ["0–19", "20-39", "40"])}}, "'40' is no label of 'age'. Did you mean '40"),
        ({"states": {"S[age]": {"40+": 1}}}, "nothing is given for age = '0–19'"),
        ({"states": {"S[ages]": 1}}, "unknown group 'ages'. Did you mean 'age'"),
        ({"states": {"S['40+']": 1}}, "name the groups of 'S'"),
        ({"flows": ["S[a] ->: S['60+']"]}, r"flow .*: '60\+' is no label of 'age'"),
        ({"flows": ["S[a] ->: C[a, c]*S[c]"]}, "flow .*: the index 'c' is not bound"),
        ({"flows": ["S[a] ->: S"]}, "'S' has an entry for each age"),
        ({"flows": ["S ->: 1"]}, "'S' has an entry for each age"),
        ({"flows": ["S[a] ->: C[a]"]}, "'C' takes one index for each of its groups"),
        ({"flows": ["S[a] ->: b[a]"]}, "'b' has no groups"),
        ({"flows": ["S[a] ->: P[a, a]"]}, "'a' stands for 'age' in one place and for 'town' in another"),
        ({"flows": ["S[a] ->: S[a + 1]"]}, r"\(a = '40\+'\): a shifted index leaves its group"),
        ({"flows": ["S[a] ->: sum(1/C[a, c] for c)"]}, r"\(a = '0–19'\): a term is not a finite number"),
        ({"flows": ["S[a] ->: sum(S[a])"]}, "no group to add over"),
        ({"drift": {"S[town]": 1}}, "'town' stands where 'S' has the group 'age'"),
        ({"noise": {"W[a]": {"S[a]": 1, "S[c]": 1}}}, "use the index 'a' here too"),
        ({"observables": {"all": "S[a]"}}, "observable 'all': the index 'a' is not bound"),
        ({"groups": {"age": ["a", "a"]}}, "group 'age': the label 'a' is there twice"),
        ({"groups": {"age": 20_001, "town": 2}}, "20,000"),
        ({"states": {"age": 1}}, "'age' is already in groups"),
        ({"labels": {"s": "x"}}, "labels: unknown name 's'. Did you mean 'S'"),
        ({"events": [{"at": "2021-10-11", "set": {"S": 0}}]}, "is a date, and the model has none for time 0"),
        ({"drift": {"S": "t > 2021-03-01"}}, "is a date, and the model has none for time 0"),
        ({"start": "1/3/2021"}, "start: '1/3/2021' is no date"),
    ],
)
def test_a_bad_use_of_groups_or_dates_is_refused_with_its_place(keywords, words):
    with pytest.raises(se.ModelError, match=words):
        model(**keywords)


def test_a_label_is_never_run(tmp_path):
    label = f"'] + open('{tmp_path}/ran', 'w') + x['"
    path = se.simulate(se.Model({"x[g]": [1, 2]}, flows=["x[g] ->: x[g]"], groups={"g": [label, "b"]}), 1)
    assert path.x.sel(g=label, time=1) == pytest.approx(np.exp(-1)) and not list(tmp_path.iterdir())
