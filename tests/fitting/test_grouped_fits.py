"""Fits of models with groups, to data that scipy made."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import xarray as xr

import stochepi as se
from stochepi.cli import surveillance

AGES = ["0-19", "it's 20", "40+"]
PEOPLE, BETA = np.array([3000.0, 5000.0, 2000.0]), np.array([0.5, 0.3, 0.4])
CONTACTS = np.array([[1.0, 0.3, 0.1], [0.2, 0.8, 0.2], [0.1, 0.4, 0.6]])
DAYS = np.arange(4, 61, 4)
KEYWORDS = {
    "states": {"S[age]": "N[age] - I[age]", "I[age]": [10, 0, 0], "D[age]": 0},
    "parameters": {"N[age]": PEOPLE, "C[age, age]": CONTACTS, "beta[age]": BETA, "gamma": 0.2, "rho": 0.5},
    "flows": ["S[a] -> I[a]: beta[a]*S[a]*sum(C[a, b]*I[b]/N[b] for b)", "I[a] -> D[a]: gamma*I[a]"],
}
MODEL = se.Model(**KEYWORDS, groups={"age": AGES}, labels={"beta": "Transmission", "age": "Age", "I": "Ill"})
BY_AGE = {"cases[a]": "rho*incidence(S[a] -> I[a])"}


def by_scipy():
    def slopes(_, x):
        infected = BETA * x[:3] * (CONTACTS @ (x[3:6] / PEOPLE))
        return np.concatenate([-infected, infected - 0.2 * x[3:6], 0.2 * x[3:6]])

    first = [*PEOPLE - [10, 0, 0], 10, 0, 0, 0, 0, 0]
    x = scipy.integrate.solve_ivp(slopes, (0, 60), first, "DOP853", [0, *DAYS], rtol=1e-12, atol=1e-12).y.T
    by_age = {"cases": -0.5 * np.diff(x[:, :3], axis=0), "ill": x[1:, 3:6]}
    data = xr.Dataset({name: (("time", "age"), values) for name, values in by_age.items()}, {"time": DAYS, "age": AGES})
    return data.assign(deaths=("time", x[1:, 6:].sum(axis=1)))


DATA = by_scipy()


def fitted(data=DATA, observe=BY_AGE, free=None, model=None, **options):
    model = model or MODEL.replace(beta=0.35)
    return se.fit(model, data, observe=observe, free=free or {"beta": (0, 2)}, **{"starts": 1} | options)


def test_values_by_age_are_recovered_and_come_back_labelled():
    free = {"beta[age]": (0, [2, 2, np.inf]), "rho": (0, 1), "I['0-19']": (0, 100)}
    model = MODEL.replace(beta=0.1, rho=0.9, I=[1, 0, 0])
    result = se.fit(model, DATA, observe=BY_AGE | {"deaths": "sum(D)"}, free=free)
    beta, (low, high) = result.parameters["beta"], result.intervals["beta"]
    assert beta.values == pytest.approx(BETA, rel=1e-5) and list(beta.age) == AGES
    assert (low <= beta).all() and (beta <= high).all()
    assert [result.parameters["rho"], result.parameters["I['0-19']"]] == pytest.approx([0.5, 10], rel=1e-5)
    assert (beta.long_name, result.data.age.long_name) == ("Transmission", "Age")
    assert result.data.cases_fitted.dims == ("time", "age") and result.data.deaths_fitted.dims == ("time",)
    assert result.data.cases_fitted.values == pytest.approx(DATA.cases.values, rel=1e-5)
    assert result.model.states["S"].values == pytest.approx(PEOPLE - [10, 0, 0])
    assert model.replace(**result.parameters).parameters["beta"].equals(result.model.parameters["beta"])
    draws = pickle.loads(pickle.dumps(result)).sample(5)
    assert draws["beta['40+']"] == pytest.approx(0.4, rel=1e-4) and len(draws) == 5


def test_a_grouped_fit_equals_the_same_fit_written_by_hand():
    counts = DATA.cases.copy(data=np.random.default_rng(1).negative_binomial(20, 20 / (20 + DATA.cases.values)))
    states, flows = {}, []
    for a in range(3):
        states |= {f"S{a}": PEOPLE[a] - 10 * (a == 0), f"I{a}": 10 * (a == 0)}
        force = " + ".join(f"{CONTACTS[a, b]}*I{b}/{PEOPLE[b]}" for b in range(3))
        flows += [f"S{a} -> I{a}: b{a}*S{a}*({force})", f"I{a} ->: 0.2*I{a}"]
    by_hand = fitted(
        pd.DataFrame({"day": DAYS} | {f"n{a}": counts.values[:, a] for a in range(3)}),
        {f"n{a}": f"0.5*incidence(S{a} -> I{a})" for a in range(3)},
        {f"b{a}": (0, 2) for a in range(3)},
        se.Model(states, {f"b{a}": 0.35 for a in range(3)}, flows=flows),
        loss="negative_binomial",
    )
    grouped = fitted(counts, loss="negative_binomial")
    assert grouped.loss == pytest.approx(by_hand.loss, rel=1e-6)
    assert grouped.parameters["beta"].values == pytest.approx(list(by_hand.parameters.values()), rel=1e-5)
    assert np.transpose(grouped.intervals["beta"]) == pytest.approx(np.array([*by_hand.intervals.values()]), rel=1e-4)
    assert 1 / grouped.dispersion["cases"].values == pytest.approx(
        [1 / k for k in by_hand.dispersion.values()], abs=1e-5
    )


@pytest.mark.parametrize(
    "arranged",
    [
        lambda cases: cases.isel(age=[2, 0, 1]).T.to_dataset(),
        lambda cases: cases.isel(age=[1, 2, 0]).rename(age="band"),
        lambda cases: cases.to_dataframe().reset_index().sample(frac=1, random_state=1),
        lambda cases: cases.rename(age="band").to_dataframe().reset_index()[::-1],
        lambda cases: cases.to_pandas()[AGES[::-1]],
    ],
)
def test_data_are_matched_by_label(arranged):
    assert fitted(arranged(DATA.cases)).parameters["beta"].values == pytest.approx(BETA, rel=1e-5)


def test_a_long_table_may_repeat_a_total_for_each_label():
    result = fitted(DATA.to_dataframe(), BY_AGE | {"deaths": "sum(D)"}, {"beta": [(0, 1), (0.1, 2), (0.2, 3)]})
    assert result.data.deaths_fitted.values == pytest.approx(DATA.deaths.values, rel=1e-5)


def test_the_command_prints_each_entry_and_writes_the_fitted_model(tmp_path, capsys):
    DATA.cases.rename(age="band").to_dataframe().to_csv(tmp_path / "cases.csv")
    (tmp_path / "ages.toml").write_text(se.dumps(MODEL.replace(beta=0.35)))
    asked = {"observe": ["cases[a]=rho*incidence(S[a] -> I[a])"], "free": ["beta=0:2"], "by": ["band"], "starts": 1}
    surveillance.fit(str(tmp_path / "ages.toml"), tmp_path / "cases.csv", **asked, as_json=True, out=tmp_path / "out")
    assert json.loads(capsys.readouterr().out)["parameters"]["beta['40+']"] == pytest.approx(0.4, rel=1e-5)
    assert se.load(tmp_path / "out/fitted.toml").model.parameters["beta"].values == pytest.approx(BETA, rel=1e-5)


def test_labels_as_text_meet_a_group_of_numbers():
    data = DATA.assign_coords(age=["0", "01", "2"]).isel(age=[2, 1, 0])
    result = fitted(data, model=se.Model(**KEYWORDS, groups={"age": 3}).replace(beta=0.35))
    assert result.parameters["beta"].sel(age=[0, 1, 2]).values == pytest.approx(BETA, rel=1e-5)


def test_absent_labels_and_missing_values_are_reported_and_still_predicted():
    data = DATA.isel(age=[0, 1]).copy(deep=True)
    data.cases[2, 0] = np.nan
    with pytest.warns(se.StochepiWarning) as caught:
        result = fitted(data, free={"beta": {"0-19": (0, 1)}}, model=MODEL.replace(beta=[0.4, 0.3, 0.4]))
    assert "no value for cases['40+']" in str(caught[0].message)
    assert "cases['0-19'] is missing on 12;" in str(caught[1].message)
    assert json.loads(result.attrs["missing"]) == {"cases['0-19']": "12", "cases['40+']": "all"}
    assert result.parameters == pytest.approx({"beta['0-19']": 0.5}, rel=1e-5)
    assert result.data.cases_fitted.values == pytest.approx(DATA.cases.values, rel=1e-5)


@pytest.mark.parametrize(
    "observe",
    [
        {"sum(cases)": "rho*incidence(S -> I)"},
        {"sum(cases)": "sum(rho*incidence(S[a] -> I[a]) for a)"},
        {"cases['it''s 20']": "rho*incidence(S['it''s 20'] -> I['it''s 20'])"},
        {"ill[age]/2": "I[age]/2"},
    ],
)
def test_totals_and_single_entries_fix_an_entry_of_a_matrix(observe):
    entry = "C['40+', '0-19']"
    result = fitted(observe=observe, free={entry: (0, 1)}, model=MODEL.replace(**{entry: 0}))
    assert result.parameters == pytest.approx({entry: 0.1}, rel=1e-4)


@pytest.mark.parametrize("observed", ["incidence(S -> V)", "incidence(sum(r*share[a] for a))"])
def test_doses_stop_in_each_group_when_it_runs_out(observed):
    states, parameters = {"S[age]": [200, 1000], "V[age]": 0}, {"r": 5, "share[age]": [1, 2]}
    model = se.Model(states, parameters, flows=["S[a] -> V[a]: r*share[a]"], groups={"age": 2})
    doses = pd.DataFrame({"day": 10 * np.arange(1, 7), "n": [300, 300, 200, 200, 200, 0]})
    assert fitted(doses, {"n": observed}, {"r": (0, 100)}, model).parameters["r"] == pytest.approx(10, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": DATA.assign_coords(age=["0-19", "20", "40 +"])}, r"has no label '20', '40 \+'"),
        ({"data": DATA.assign_coords(age=["0-19", "40+", "40+"])}, r"age '40\+' twice"),
        ({"data": DATA.sum("age")}, r"not by 'age'.*by=.*I\['0-19'\]"),
        ({"observe": {"cases": "sum(I)"}}, r"once for each 'age'.*sum\(cases\)"),
        ({"observe": {"cases[a]": "incidence(S[a] -> D[a])"}}, "no flow S -> D"),
        ({"observe": {"cases[age]": "incidence(S -> I)"}}, "index 'age' is not in"),
        ({"observe": {"cases['80+']": "sum(I)"}}, r"no label '80\+'"),
        ({"free": {"beta": (0, 1), "beta['40+']": (0, 2)}}, "free already"),
        ({"free": {"beta": (0, [1, 2])}}, "shape is wrong"),
        ({"free": {"beta": (0, [1, 0, 1])}}, r"20.*\(0, 0\) is empty"),
    ],
)
def test_what_does_not_match_is_refused_by_name(arguments, message):
    with pytest.raises(se.StochepiError, match=message):
        fitted(**arguments)


def test_rates_are_estimated_for_each_group():
    days, rates = np.arange(20), np.array([0.01, 0.02, 0.03])
    shares = xr.DataArray(np.exp(-np.outer(days, rates)), {"time": days, "band": AGES}, name="left")
    model = se.Model({"S[age]": 1}, {"r[age]": 1, "N[age]": PEOPLE}, flows=["S[a] ->: r[a]*S[a]"], groups={"age": AGES})
    found = se.estimate_rates(model, shares[:, ::-1], rates=["r"], states={"S[a]": "left[a]*N[a]"}, window=18)
    assert found.r.sel(age=AGES).values[0] == pytest.approx(np.sinh(rates))
