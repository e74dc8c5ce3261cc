"""Statistics, sweeps and samples."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support import FEW_PEOPLE, GBM, SIR, stat

import stochepi as se

LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
LOGISTIC = se.load("sir-logistic")


@FEW_PEOPLE
@pytest.mark.parametrize(
    ("model", "method"),
    [(SIR, "euler"), (SIR, "gillespie"), (GBM.replace(x=-1, a=0, s=0.1), "euler")],
    ids=["mostly zero", "whole", "negative"],
)
def test_streaming_statistics_match_those_of_the_paths(model, method):
    settings = {"dt": 0.1, "paths": 20_000, "seed": 3, "method": method, "times": np.linspace(0, 50, 11)}
    settings["outcomes"] = {"top": f"peak({next(iter(model.states))})"}
    paths, summary = se.simulate(model, 50, **settings), se.ensemble(model, 50, **settings)
    for name, x in paths.items():
        exact = [
            x.mean("path"),
            x.std("path", ddof=1),
            x.std("path", ddof=1) / 20_000**0.5,
            x.min("path"),
            x.max("path"),
        ]
        np.testing.assert_allclose(summary[name][:5], exact, rtol=1e-9, atol=1e-12)
        error = summary[name].attrs["quantile_error"]
        assert abs(stat(summary[name], list(LEVELS)) - x.quantile(list(LEVELS.values()), "path").values).max() <= error
        assert error <= 0.03 * abs(x).max()


def test_paths_repeat_with_their_seed_and_never_otherwise():
    one, fewer, other = (
        se.simulate(GBM, 1, dt=0.1, paths=n, seed=seed).x for n, seed in ((5000, 1), (300, 1), (5000, 2))
    )
    assert np.array_equal(one[:300], fewer)
    assert len(np.unique([one[:, -1], other[:, -1]])) == 10_000
    unseeded = se.simulate(GBM, 1, dt=0.1)
    assert unseeded.identical(se.simulate(GBM, 1, dt=0.1, seed=unseeded.attrs["seed"]))


def test_a_result_too_large_is_refused_with_its_size():
    with pytest.raises(se.ModelError, match=r"876.0 GB.*ensemble"):
        se.simulate(SIR, 3650, paths=10**7, times=np.arange(3650))


def test_a_result_records_its_model_and_reads_back_equal(tmp_path):
    result = se.ensemble(SIR, 5, dt=0.1, paths=50, seed=1, sweep={"beta": [0.1, 0.2]}, outcomes={"top": "peak(I)"})
    result.to_netcdf(tmp_path / "r.nc")
    assert xr.load_dataset(tmp_path / "r.nc").identical(result)
    assert se.loads(result.attrs["model"]).model == SIR and result.attrs["version"] == se.__version__


def test_a_sweep_equals_its_separate_runs_and_compiles_nothing():
    from stochepi.native import code

    alone = se.ensemble(SIR.replace(beta=0.5, I=4), 10, dt=0.1, paths=3000, seed=1)
    before = len(code._GENERATED)
    swept = se.ensemble(SIR, 10, dt=0.1, paths=3000, seed=1, sweep={"beta": [0, 0.3, 0.5], "I": [1, 4]})
    assert swept.I.dims == ("beta", "initial_I", "statistic", "time") and len(code._GENERATED) == before
    assert swept.sel(beta=0.5, initial_I=4, drop=True).equals(alone)


@pytest.mark.parametrize(("method", "error"), [("ode", 1e-8), ("euler", 3e-3)])
def test_each_path_draws_its_own_values(method, error):
    sample = {"a": scipy.stats.uniform(0, 1), "x": [1.0, 2.0, 3.0]}
    result = se.simulate(GBM.replace(s=0), 1, dt=0.002, paths=400, seed=1, method=method, sample=sample)
    np.testing.assert_allclose(result.x[:, -1], result.initial_x * np.exp(result.a), rtol=error)
    assert scipy.stats.kstest(result.a, "uniform").pvalue > 0.001 and set(result.initial_x.values) == {1, 2, 3}


def test_arrays_of_one_length_are_drawn_jointly():
    result = se.simulate(GBM, 1, dt=0.5, paths=100, seed=1, sample={"a": np.arange(7), "s": np.arange(7) / 10})
    assert np.array_equal(result.a / 10, result.s)


def test_a_run_stops_once_it_is_precise_enough():
    settings = {"dt": 0.1, "seed": 1, "outcomes": {"size": "final(R)"}, "times": [50], "target_sem": {"size": 0.1}}
    result = se.ensemble(SIR, 50, paths=10**7, **settings)
    assert 0.09 < stat(result["size"], "sem") <= 0.1 and result.attrs["paths"] < 10**5
    with pytest.warns(se.StochepiWarning, match="Allow more paths"):
        se.ensemble(SIR, 50, paths=2000, **settings)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"policy": {"y": 1}}, "Did you mean 'Y'"),
        ({"policy": {"Y": 9}}, "outside its bounds"),
        ({"dt": 0}, "dt"),
        ({"dt": 1e-12}, "over the limit"),
        ({"paths": 2.5}, "whole number"),
        ({"times": [0, 99]}, "times"),
        ({"method": "eular"}, "Did you mean 'euler'"),
        ({"outcomes": {"x": "I"}}, "inside peak"),
        ({"outcomes": {"x": "log(-final(I) - 1)"}}, "outcome 'x'"),
        ({"sweep": {"bta": [1]}}, "Did you mean 'beta'"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises(se.ModelError, match=words):
        se.simulate(LOGISTIC.model, 1, **{"dt": 0.1} | keywords)
