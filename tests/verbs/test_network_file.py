"""A network's solution is saved as plain arrays, and so is the sample of a solve."""

import h5py
import numpy as np
import pytest
import xarray as xr
from network_policies import CLINIC, clinic_policy, untrained_policy
from scipy import stats
from small_groups import STEERING

import stochepi as se
from stochepi.verbs.attributes import attributes
from stochepi.verbs.kept_samples import kept_sample
from stochepi.verbs.sampled_problems import sampled_problem
from stochepi.verbs.solution import sample_in, solution_of


def solution(problem, policy, sample=None):
    attrs = attributes(problem, method="network", cost=1.0, error=0.1, converged=True)
    return solution_of(problem, policy, xr.Dataset({"I": ("time", [1.0, 2.0])}, {"time": [0.0, 1.0]}, attrs), sample)


@pytest.fixture
def saved(tmp_path):
    solution(CLINIC, clinic_policy()).save(tmp_path / "best.nc")
    return tmp_path / "best.nc"


LATER = CLINIC.replace(model=CLINIC.model.from_time(0.1, supply="gamma + 0.1"), decisions={"beta": (0, 1)})


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (LATER, {"knots": (0, 0.2, 0.2, 9.9), "decisions": {"beta": 0.004}}),
        (STEERING, {}),
        (CLINIC, {"states": []}),
    ],
)
def test_a_saved_network_reads_back_equal(problem, options, tmp_path):
    best = solution(problem, untrained_policy(problem, **options))
    best.save(tmp_path / "best.nc")
    again = se.open_solution(tmp_path / "best.nc")
    assert again == best and again.attrs["format_version"] == 4 and again.box == best.box
    state = dict.fromkeys(problem.model.states, 0.5)
    assert all(np.array_equal(again.policy(**state)[name], value) for name, value in best.policy(**state).items())


def test_the_sample_of_a_solve_is_saved_with_it(tmp_path):
    sample = {"beta": stats.uniform(0, 0.01), "gamma": stats.uniform(0, 1), "supply": [0.1, 0.2], "I": [5, 9]}
    problem = CLINIC.replace(supply="gamma + 0.1")
    best = solution(problem, clinic_policy(sampled_problem(problem, sample)[0]), sample)
    best.save(tmp_path / "best.nc")
    again = se.open_solution(tmp_path / "best.nc")
    assert again == best != solution(problem, best.policy, sample | {"I": [5, 8]})
    kept = sample_in(again)
    assert kept["I"].tolist() == [5, 9]
    assert kept["gamma"].ppf(np.array([1e-6, 0.3, 0.9])) == pytest.approx([1e-6, 0.3, 0.9], rel=0.15, abs=2e-4)


def test_a_kept_distribution_of_whole_numbers_gives_nothing_between_them():
    draws = kept_sample(CLINIC.model, {"I": stats.bernoulli(0.3)})["I"].ppf(np.linspace(0, 1, 100_001))
    assert set(draws) == {0, 1} and draws.mean() == pytest.approx(0.3, abs=2e-4)


def test_a_changed_weight_is_noticed(saved):
    with h5py.File(saved, "r+") as file:
        file["policy.network/second"][3, 4] += 1
    with pytest.raises(se.DataError, match=r"policy\.network/second"):
        se.open_solution(saved)


@pytest.mark.parametrize(("name", "value"), [("rooted", 7), ("first", np.nan), ("knots", 99), ("scales", 0)])
def test_a_network_that_cannot_run_is_refused_even_without_checksums(saved, name, value):
    with h5py.File(saved, "r+") as file:
        del file.attrs["checksums"]
        file[f"policy.network/{name}"][0] = value
    with pytest.raises(se.DataError, match="damaged"):
        se.open_solution(saved)


def test_only_what_earlier_releases_cannot_read_is_of_format_four():
    assert attributes(CLINIC)["format_version"] == 3
    assert attributes(CLINIC.replace(constraints=["probability(peak(I) > 30) <= 0.1"]))["format_version"] == 4


def test_a_network_has_a_box_but_no_value_and_no_costates():
    best = solution(CLINIC, clinic_policy())
    assert best.box == {"S": (0, 100), "I": (0, 100)}
    with pytest.raises(se.SolveError, match="initial state only"):
        best.value(S=50, I=5)
    with pytest.raises(se.SolveError, match="gives none"):
        _ = best.costates
