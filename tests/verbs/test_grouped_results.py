"""Verbs give grouped models' results over labelled dimensions, and take whole names or single entries."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from small_groups import AGES, DECAY, STEERING
from support import stat

import stochepi as se

START, RATE = np.array([100.0, 50.0]), np.array([0.1, 0.3])
LEFT = {"left[a]": "final(I[a])"}
PEOPLE = DECAY.with_noise("demographic")


def test_states_and_outcomes_have_their_groups_last_and_their_long_names():
    run = se.simulate(DECAY, 5, paths=2, outcomes=LEFT | {"all": "final(sum(I))"})
    assert {name: run[name].dims for name in run} == {
        "I": ("path", "time", "age"),
        "total": ("path", "time"),
        "left": ("path", "age"),
        "all": ("path",),
    }
    assert run.age.values.tolist() == AGES
    np.testing.assert_allclose(run.I[1], START * np.exp(-RATE * run.time.values[:, None]), rtol=1e-6)
    np.testing.assert_allclose(run.left, run.I[:, -1], rtol=1e-9)
    assert [run[name].long_name for name in ("I", "age", "time")] == ["Ill (people)", "Age", "Days"]


def test_two_groups_keep_their_order_and_whole_labels_stay_whole(tmp_path):
    cells = np.arange(6.0).reshape(2, 3)
    model = se.Model(groups={"age": AGES, "town": 3}, states={"x[age, town]": cells}, drift={"x[a, b]": "-x[a, b]"})
    run = se.simulate(model, 1, outcomes={"gap[a, b]": "final(x[a, 0] - x[b, 2])"})
    assert run.x.dims == ("time", "age", "town") and run.gap.dims == ("age", "age_2")
    np.testing.assert_allclose(run.x[-1], cells / np.e, rtol=1e-6)
    np.testing.assert_allclose(run.gap, (cells[:, :1] - cells[:, 2]) / np.e, rtol=1e-6)
    run.to_netcdf(tmp_path / "run.nc")
    assert xr.load_dataset(tmp_path / "run.nc").town.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("sweep", "dim", "rates"),
    [
        ({"rate": [0.2, 0.4]}, "rate", [[0.2, 0.2], [0.4, 0.4]]),
        ({"rate['0-19']": [0.2, 0.4]}, "rate['0-19']", [[0.2, 0.3], [0.4, 0.3]]),
        ({f"rate[{AGES[1]!r}]": [0.2]}, "rate[#1]", [[0.1, 0.2]]),
        ({"rate[age]": [[0.2, 0.4]]}, "rate", [[0.2, 0.4]]),
        ({"rate": pd.DataFrame([[0.2, 0.4]], columns=AGES[::-1])}, "rate", [[0.4, 0.2]]),
        ({"rate": [pd.Series([0.2, 0.4], AGES[::-1])]}, "rate", [[0.4, 0.2]]),
    ],
)
def test_a_sweep_takes_one_entry_one_number_for_all_or_whole_rows(sweep, dim, rates, tmp_path):
    run = se.simulate(DECAY, 5, outcomes=LEFT, sweep=sweep)
    assert run.left.dims == (dim, "age")
    np.testing.assert_allclose(run.left, START * np.exp(-5 * np.array(rates)), rtol=1e-6)
    run.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), run)


def test_a_sample_of_a_whole_name_is_independent_joint_or_shared():
    def drawn(source):
        run = se.simulate(DECAY, 5, paths=3, seed=1, outcomes=LEFT, sample={"rate": source, "I['0-19']": [1, 2, 3]})
        start = np.column_stack([run["initial_I['0-19']"], np.full(3, 50)])
        np.testing.assert_allclose(run.left, start * np.exp(-5 * run.rate.values), rtol=1e-6)
        return run.rate.values

    rows = np.arange(6).reshape(3, 2) / 10
    assert len(np.unique(drawn(scipy.stats.uniform()))) == 6
    assert (drawn([scipy.stats.uniform(), scipy.stats.uniform(1, 1)]) // 1 == [0, 1]).all()
    assert (drawn(rows) == rows).all()
    assert (drawn(xr.DataArray(rows.T, {"age": AGES[::-1]}, ("age", "draw"))) == rows[:, ::-1]).all()
    assert (drawn(rows[:, 0]) == rows[:, :1]).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"sweep": {"rate": [[1, 2, 3]]}}, r"last dimensions are age \(2\), got the shape \(1, 3\)"),
        ({"sweep": {"rate": pd.Series([1, 2], AGES)}}, "For one value, use replace"),
        ({"sweep": {"rate['0-18']": [1]}}, "0-18"),
        ({"sweep": {"rat": [1]}}, "Did you mean 'rate'"),
        ({"sweep": {"rate": [1], "rate['0-19']": [1]}}, "covers it too"),
        ({"sweep": {"rate": [1]}, "sample": {"rate['0-19']": [1]}}, "swept too"),
        ({"sample": {"rate": {"0-19": [1]}}}, "nothing is given for age"),
        ({"sample": {"rate": scipy.stats.gamma([1, 2])}}, "one distribution for each label"),
        ({"outcomes": {"age": "final(total)"}}, "'age'"),
        ({"outcomes": {"initial_I": "final(total)"}, "sweep": {"I": [1]}}, "both an outcome and the sweep of 'I'"),
        ({"outcomes": LEFT | {"left.low": "final(total)"}}, "both an outcome and a coordinate"),
        ({"outcomes": LEFT | {"left": "final(total)"}}, "taken"),
        ({"outcomes": {"odd[a]": "log(final(I[a]) - 20)"}}, r"outcome .odd\['20\+"),
    ],
)
def test_what_does_not_fit_the_groups_is_refused(arguments, words):
    with pytest.raises(se.ModelError, match=words):
        se.simulate(DECAY, 5, **arguments)


def test_without_groups_an_outcome_may_have_brackets_in_its_name():
    assert se.simulate(se.Model({"x": 2}), 1, outcomes={"x [people]": "final(x)"})["x [people]"] == 2


def test_an_ensemble_gives_each_entry_its_statistics_shares_and_target(tmp_path):
    outcomes = LEFT | {"few[a]": "final(I[a]) <= 11", "half[a]": "first_time(I[a] <= 11)"}
    runs = se.ensemble(PEOPLE, 5, seed=1, method="gillespie", outcomes=outcomes, target_sem={"left": [0.05, 1]})
    law, paths = scipy.stats.binom(START, np.exp(-5 * RATE)), runs.attrs["paths"]
    assert runs.I.dims == ("statistic", "time", "age") and paths == 12_288  # the first with 4.9 / sqrt(paths) < 0.05
    assert (abs(stat(runs.left, "mean") - law.mean()) < 4 * law.std() / paths**0.5).all()
    assert (runs["few.low"] <= law.cdf(11)).all() and (law.cdf(11) <= runs["few.high"]).all()
    assert runs.few.share_interval == (runs["few.low"].min(), runs["few.high"].max())
    np.testing.assert_allclose(runs["half.defined_share"], stat(runs.few, "mean"))
    assert runs.half.defined_share == 0 and runs.I.quantile_errors.shape == (2,)
    runs.to_netcdf(tmp_path / "runs.nc")
    with pytest.warns(se.StochepiWarning, match=r"left\['0-19'\].* 1 fell short too"):
        se.ensemble(PEOPLE, 5, paths=50, seed=1, method="gillespie", outcomes=outcomes, target_sem={"left": 0.01})


# With dx = v dt and the cost v**2 + w x(1)**2, the best v is -w x/(1 + w (1 - t)), and the value is -v x.
WEIGHT, FROM = np.array([1.0, 3.0]), np.array([1.0, 0.5])
BEST = -WEIGHT * FROM / (1 + WEIGHT)


@pytest.fixture(scope="module")
def plan():
    return se.solve(STEERING, method="pontryagin")


def test_a_plan_and_its_costates_are_over_the_groups(plan):
    assert list(plan.data) == ["x", "v", "costate_x"] and plan.costates.x.dims == ("time", "age")
    np.testing.assert_allclose(plan.costates.x[0], -2 * BEST, rtol=1e-3)
    now, both = plan.policy(t=0.5), plan.policy(t=[0, 1])["v"]
    assert list(now) == ["v"] and now["v"].age.values.tolist() == AGES and both.dims == ("time", "age")
    np.testing.assert_allclose(both, [BEST, BEST], rtol=1e-3)
    assert now["v['0-19']"] == now["v"][0] == pickle.loads(pickle.dumps(now))["v['0-19']"]
    assert repr(plan.policy).startswith("<Policy v[age] of (t)")


def test_a_policy_follows_its_labels_and_refuses_others(plan):
    def with_ages(labels, order):
        keywords = STEERING.model.to_dict() | {"groups": {"age": labels}}
        keywords |= {"states": {"x[age]": FROM[order]}, "parameters": {"w[age]": WEIGHT[order]}}
        return STEERING.replace(model=se.Model(**keywords))

    assert se.evaluate(with_ages(AGES[::-1], [1, 0]), plan.policy).mean == pytest.approx(plan.cost)
    with pytest.raises(se.ModelError, match=r"made for 'v' over age = .* Solve this model"):
        se.evaluate(with_ages([*AGES, "80+"], [0, 1, 1]), plan.policy)


def test_elasticities_are_of_whole_names_or_entries(plan):
    result = se.sensitivity(plan, ["x", "x['0-19']"], [0.1]).isel(change=0)
    assert result.v.dims == ("parameter", "age")
    np.testing.assert_allclose(result.v, [[1, 1], [1, 0]], atol=0.01)
    np.testing.assert_allclose(result.cost, [2.1, 2.1 * 0.5 / 0.6875], rtol=0.01)


def test_feedback_takes_grouped_states_and_is_saved_whole(tmp_path):
    best = se.solve(STEERING.replace(domain={"x[a]": (-2, 2)}, reflect=["x"]), method="hjb", grid=33)
    assert best.data.v.dims == ("time", "x['0-19']", "x[#1]", "age")
    np.testing.assert_allclose(best.policy(x=FROM)["v"], BEST, rtol=0.05)
    by_entry = {f"x[{label!r}]": x for label, x in zip(AGES, FROM, strict=True)}
    for state in ({"x": pd.Series(FROM[::-1], AGES[::-1])}, {"x": [FROM, FROM]}, by_entry):
        assert best.value(**state) == pytest.approx(-BEST @ FROM, rel=0.02)
    path = xr.DataArray([FROM, FROM / 2], {"age": AGES}, ("day", "age"))
    assert best.policy(x=path)["v"].dims == ("day", "age")
    assert best.policy(x=path.T, t=xr.DataArray([0, 0.5], dims="when"))["v"].dims == ("day", "when", "age")
    with pytest.raises(se.ModelError, match="given twice"):
        best.policy(x=FROM, **by_entry)

    best.save(tmp_path / "best.nc")
    for again in (se.open_solution(tmp_path / "best.nc"), pickle.loads(pickle.dumps(best))):
        assert again == best and again.policy(x=FROM)["v"].identical(best.policy(x=FROM)["v"])
    best.to_csv(tmp_path / "best.csv", nodes=1)
    assert pd.read_csv(tmp_path / "best.csv").age.tolist() == AGES


def test_a_checkpoint_knows_labels_and_the_clock(tmp_path):
    def run(**changes):
        return se.simulate(se.Model(**DECAY.to_dict() | changes), 5, seed=1, checkpoint=tmp_path / "run.npz")

    assert run().identical(run())
    for changes in ({"groups": {"age": ["a", "b"]}}, {"start": "2021-01-01"}, {"initial_time": 1}):
        with pytest.raises(se.DataError, match="different study"):
            run(**changes)
