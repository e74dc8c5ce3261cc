"""Intervals for shares of paths, and runs that stop at a target."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support import stat

import stochepi as se

WALK = se.Model({"x": 0}, {"s": 1}, noise={"W": {"x": "s"}}, signed=["x"])
ONE_STEP = {"dt": 1, "seed": 1, "times": [1]}
RARE = scipy.stats.norm.sf(4)


def exact(hits, paths):
    return pytest.approx(tuple(scipy.stats.binomtest(round(float(hits)), paths).proportion_ci()), rel=1e-6)


@pytest.mark.parametrize("verb", [se.simulate, se.ensemble])
@pytest.mark.parametrize("paths", [512, 5000])
def test_shares_have_clopper_and_pearsons_interval(verb, paths, tmp_path):
    outcomes = {"never": "final(x) > 9", "always": "final(x) < 9", "some": "final(x) > 1", "when": "first_time(x > 9)"}
    result = verb(WALK, 1, paths=paths, outcomes=outcomes | {"part": "min(max(final(x), 0), 1)"}, **ONE_STEP)
    hits = result.some.sum() if verb is se.simulate else stat(result.some, "mean") * paths
    assert result.never.attrs["share_interval"] == (0, pytest.approx(1 - 0.025 ** (1 / paths)))
    assert result.always.attrs["share_interval"] == exact(paths, paths)
    assert result.some.attrs["share_interval"] == exact(hits, paths)
    assert result.when.attrs["defined_share_interval"] == result.attrs["cut_share_interval"] == exact(0, paths)
    assert "share_interval" not in result.part.attrs
    result.to_netcdf(tmp_path / "r.nc")
    assert xr.load_dataset(tmp_path / "r.nc").identical(result)


def test_each_scenario_of_a_sweep_has_its_own_interval():
    result = se.ensemble(WALK, 1, paths=2000, outcomes={"far": "final(x) > 1"}, sweep={"s": [0.1, 1]}, **ONE_STEP)
    for s in (0.1, 1):
        one = result.far.sel(s=s)
        assert (one["far.low"].item(), one["far.high"].item()) == exact(stat(one, "mean") * 2000, 2000)


def test_an_exit_that_no_path_took_has_an_upper_limit():
    problem = se.Problem(WALK, cost=1, domain={"x": (-1, 50)}, horizon=1)
    result = se.evaluate(problem, paths=512, dt=0.01, seed=1)
    assert result.exit_intervals == {"x.low": exact(result.exits["x.low"] * 512, 512), "x.high": exact(0, 512)}


@pytest.mark.parametrize(("worth", "target"), [(1, 1e-5), (1000, 1e-2)])
def test_a_target_is_not_met_by_never_having_seen_a_rare_event(worth, target):
    outcomes = {"rare": f"{worth}*(final(x) > 4)"}
    assert stat(se.ensemble(WALK, 1, paths=4096, outcomes=outcomes, **ONE_STEP).rare, "max") == 0
    result = se.ensemble(WALK, 1, outcomes=outcomes, target_sem=target, **ONE_STEP)
    assert 0 < stat(result.rare, "sem") <= target and abs(stat(result.rare, "mean") - worth * RARE) < 3 * target


def test_an_outcome_without_bounds_runs_on_until_it_varies():
    settings = {"outcomes": {"excess": "max(final(x) - 4, 0)"}, "target_sem": 1, **ONE_STEP}
    assert stat(se.ensemble(WALK, 1, **settings).excess, "max") > 0
    with pytest.warns(se.StochepiWarning, match="0 on all 4,096 paths"):
        se.ensemble(WALK, 1, paths=4096, **settings)


def test_a_share_that_stays_zero_stops_once_its_upper_limit_meets_the_target():
    paths = se.ensemble(WALK, 1, outcomes={"never": "final(x) > 9"}, target_sem=1e-4, **ONE_STEP).attrs["paths"]
    assert 0.5e-4 < np.sqrt((1 - 0.025 ** (1 / paths)) / paths) <= 1e-4


def test_a_cost_that_only_a_rare_event_raises_does_not_stop_at_zero():
    problem = se.Problem(WALK, cost=0.1, terminal_cost="1000*(x > 4)", horizon=1)
    result = se.evaluate(problem, dt=1, seed=1, target_sem=0.01)
    assert result.sem > 1e-3 and abs(result.mean - 0.1 - 1000 * RARE) < 0.04
    with pytest.warns(se.StochepiWarning, match="all 4,096 paths agreed"):
        se.evaluate(problem, dt=1, seed=1, target_sem=0.01, paths=4096)


def test_a_target_does_not_stop_in_the_first_part_of_a_sorted_sample():
    settings = {"sample": {"x": np.linspace(0, 100, 20_000)}, "outcomes": {"end": "final(x)"}, **ONE_STEP}
    result = se.ensemble(WALK, 1, paths=20_000, target_sem=1, **settings)
    assert stat(result.end, "mean") == pytest.approx(50, abs=0.05)
