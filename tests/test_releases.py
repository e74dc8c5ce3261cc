"""What users wrote and stored with a release still works."""

import json
import pickle
import shutil
import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from stored import release_1, samples_3, samples_4
from stored.release_1 import HERE as STORED
from support import FEW_PEOPLE, python

import stochepi as se
from stochepi.verbs.attributes import attributes
from stochepi.verbs.solution import sample_in


def test_every_released_name_argument_and_flag_is_still_there():
    now = release_1.interface()
    for name, parameters in json.loads((STORED / "interface-1.json").read_text()).items():
        assert [parameter for parameter in now[name] if parameter in parameters] == parameters, name


@pytest.mark.parametrize("name", release_1.SEEDED)
def test_a_seed_gives_the_released_paths(name):
    released = json.loads((STORED / "paths-1.json").read_text())[name]
    # sdeint multiplies matrices with the machine's BLAS, whose rounding is not ours to fix.
    expected = pytest.approx(released, rel=1e-12) if name == "sri2" else released
    assert release_1.last_values(release_1.SEEDED[name]()) == expected


@FEW_PEOPLE
@pytest.mark.parametrize("name", release_1.CHECKPOINTED)
def test_a_run_that_was_killed_half_way_resumes(name, tmp_path):
    def progress(path):
        header = json.loads(str(np.load(path)["header"]))
        return header["answers"], header["paths"]

    path, run = shutil.copy(STORED / f"{name}-1.npz", tmp_path), release_1.CHECKPOINTED[name]
    half_way = progress(path)
    by_old_default = name in ("euler", "compare")  # on demographic noise, which now means whole people
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", se.StochepiWarning)
        resumed, again = run(checkpoint=path), run(checkpoint=path)
    said = " ".join(str(warning.message) for warning in caught)
    assert ('by method="euler"' in said) == by_old_default
    assert said.count("starts again from the beginning") == (name in ("euler", "milstein", "gillespie", "ode"))
    assert resumed.identical(again)
    # Sums are grouped by the width of the processor's vectors, so those of another machine may differ in rounding.
    xr.testing.assert_allclose(resumed, run(method="euler") if by_old_default else run(), rtol=1e-10)
    assert (0, 0) < half_way < progress(path)


@pytest.mark.parametrize("format", ["2", "2-sealed"])
def test_solutions_of_format_two_open(format):
    feedback, plan = (se.open_solution(STORED / f"{kind}-{format}.nc") for kind in ("feedback", "plan"))
    assert feedback.problem == release_1.PROBLEM
    assert feedback.value(S=90, I=10) == pytest.approx(feedback.cost) == pytest.approx(231.7382)
    assert se.evaluate(plan.problem, plan.policy).mean == pytest.approx(plan.cost)


def test_a_solution_of_format_three_opens_with_its_groups_inputs_and_dates():
    best = se.open_solution(STORED / "feedback-3.nc")
    assert best.problem == samples_3.FEEDBACK and best.attrs["format_version"] == 3
    assert best.data.date[0] == np.datetime64("1665-06-20") and best.data.age.long_name == "Age"
    assert best.value(x=[1, 0.5]) == pytest.approx(best.cost) == pytest.approx(11 / 16, rel=0.05)
    controls = best.policy(t="1665-06-20", x=[1, 0.5])["v"].to_series().to_dict()
    assert controls == pytest.approx({"0-19": -0.5, "=20/'+'": -0.375}, rel=0.1)


def test_a_network_of_format_four_opens_with_its_limits_and_its_sample():
    best = se.open_solution(STORED / "network-4.nc")
    assert best.problem == samples_4.PROBLEM and best.attrs["format_version"] == 4
    controls = best.policy(x=[0.8, 0.3], t=[2.5, 4])["v"]
    np.testing.assert_allclose(controls, [[0.3696337299, 0.3803662701], [0.4075951471, 0.4924048529]])
    assert sample_in(best)["supply"].tolist() == [0.4, 0.6]
    assert sample_in(best)["rate"].ppf(0.25) == pytest.approx(0.05, abs=1e-4)


def test_a_model_with_nothing_new_is_saved_in_a_format_that_earlier_releases_open():
    assert attributes(release_1.PROBLEM)["format_version"] == 2


def test_a_checkpoint_of_format_two_gives_its_paths(tmp_path):
    path = shutil.copy(STORED / "sweep-2.npz", tmp_path)
    run = partial(se.simulate, release_1.MODEL, paths=64, sweep={"I": [5, 10]}, **release_1.SHORT)
    assert run(checkpoint=path).identical(run())


def test_a_released_scenario_opens():
    assert se.load(STORED / "scenario-1.toml") == release_1.PROBLEM


@FEW_PEOPLE
def test_released_pickles_load_and_work():
    old = pickle.loads((STORED / "objects-1.pickle").read_bytes())
    assert old["model"] == release_1.DELAYED and old["problem"] == old["feedback"].problem == release_1.PROBLEM
    assert old["feedback"].value(S=90, I=10) == pytest.approx(old["feedback"].cost)
    again = se.evaluate(old["problem"], old["policy"], paths=1000, seed=7, dt=0.125, method="euler")
    assert again.mean == pytest.approx(old["evaluation"].mean, rel=1e-9)
    assert se.evaluate(old["plan"].problem, old["plan"].policy).mean == pytest.approx(old["plan"].cost)
    assert old["fit"].sample(100)["beta"].mean() == pytest.approx(0.004, rel=0.01)


def test_released_pickles_load_in_a_process_that_has_not_imported_stochepi():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['policy'])"
    assert python("-c", code, STORED / "objects-1.pickle").stdout.startswith("<Policy u of (S, I)")
