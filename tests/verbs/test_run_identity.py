"""A checkpoint belongs to one study."""

import dataclasses
import json
import shutil
from functools import partial

import numpy as np
import pytest
import scipy.stats
from stored import release_1
from stored.release_1 import HERE as STORED

import stochepi as se
from stochepi.numerics.axes import Axis

FLOWS = ["S -> I: b*(1 - u)*S*I/100", "I -> R: (0.2 + v)*I"]
QUIET = se.Model({"S": 90, "I": 10, "R": 0}, {"b": 0.5}, {"u": (0, 1), "v": (0, 1)}, FLOWS)
NOISY = QUIET.with_noise({"W": {"I": "0.1*I"}})
TABLE = se.Policy(("u",), np.zeros(1), (Axis("I", 0, 50, 2),), np.array([[[0.0, 1.0]]]), ("S", "I", "R"))
CHANGES = {
    "operand": ({"outcomes": {"x": "final(R)"}}, {"outcomes": {"x": "final(S)"}}),
    "order of terms": ({"outcomes": {"x": "final(S - I)"}}, {"outcomes": {"x": "final(I - S)"}}),
    "names": ({"outcomes": {"x": "peak(I)", "y": "peak(R)"}}, {"outcomes": {"y": "peak(I)", "x": "peak(R)"}}),
    "control": ({"policy": {"u": "I/100"}}, {"policy": {"v": "I/100"}}),
    "axis": ({"policy": TABLE}, {"policy": dataclasses.replace(TABLE, axes=(Axis("I", 0, 60, 2),))}),
    "table": ({"policy": TABLE}, {"policy": dataclasses.replace(TABLE, controls=("v",))}),
    "distribution": tuple({"sample": {"b": scipy.stats.bernoulli(p)}} for p in (1e-4, 5e-4)),
    "array": ({"sample": {"b": [0.1, 0.2]}}, {"sample": {"b": [0.1, 0.3]}}),
    "times": ({"times": [1]}, {"times": [2]}),
    "method": ({"method": "euler"}, {"method": "milstein"}),
    "step": ({"method": "euler", "dt": 0.25}, {"method": "euler", "dt": 0.5}),
    "seed": ({"seed": 1}, {"seed": 2}),
    "paths": ({"paths": 2}, {"paths": 3}),
}


def starting_again():
    return pytest.warns(se.StochepiWarning, match="starts again from the beginning")


def refused():
    return pytest.raises(se.DataError, match="different study")


@pytest.mark.parametrize("model", [QUIET, NOISY], ids=["ode", "noise"])
@pytest.mark.parametrize("change", CHANGES)
def test_whatever_changes_the_numbers_makes_another_study(model, change, tmp_path):
    for verb in (se.simulate, se.ensemble):
        path, (one, other) = tmp_path / f"{verb.__name__}.npz", CHANGES[change]
        run = partial(verb, model, 2, dt=0.25, paths=2, seed=1, sweep={"I": [5, 10]}, checkpoint=path)
        assert run(**one).identical(run(**one))
        with refused():
            run(**other)


@pytest.mark.parametrize(
    "change",
    [
        {"cost": "2*I"},
        {"exit_cost": 1},
        {"discount": 0.1},
        {"horizon": 3},
        {"domain": {"I": (2, 99)}},
        {"reflect": ["I"]},
    ],
    ids=str,
)
def test_every_part_of_a_problem_belongs_to_its_study(change, tmp_path):
    keywords = {"cost": "I", "horizon": 2, "domain": {"I": (1, 99), "S": (1, 99)}}
    run = partial(se.evaluate, dt=0.25, paths=2, seed=1, checkpoint=tmp_path / "run.npz")
    assert run(se.Problem(NOISY, **keywords)) == run(se.Problem(NOISY, **keywords))
    with refused():
        run(se.Problem(NOISY, **keywords | change))


def test_an_old_checkpoint_that_cannot_tell_two_outcomes_apart_is_not_trusted(tmp_path):
    run = partial(
        release_1.CHECKPOINTED["ode"], outcomes={**release_1.OUTCOMES, "mixed": "peak(I) + integral(u) + final(I)"}
    )
    with starting_again():
        assert run(checkpoint=shutil.copy(STORED / "ode-1.npz", tmp_path)).identical(run())


def test_an_old_checkpoint_of_another_study_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    shutil.copy(STORED / "paths-1.npz", path)
    with refused():
        release_1.CHECKPOINTED["paths"](checkpoint=path, dt=0.25)
    assert path.read_bytes() == (STORED / "paths-1.npz").read_bytes()


def test_the_paths_in_an_old_checkpoint_are_kept_and_not_run_again(tmp_path):
    arrays = dict(np.load(STORED / "paths-1.npz"))
    arrays["0.values"][0, 0] = 123.0
    np.savez(tmp_path / "run.npz", **arrays)
    assert release_1.CHECKPOINTED["paths"](checkpoint=tmp_path / "run.npz").x[0, 0] == 123
    assert json.loads(str(np.load(tmp_path / "run.npz")["header"]))["format_version"] == 2


def test_an_old_checkpoint_whose_default_step_was_too_long_is_finished_at_todays(tmp_path):
    model = se.Model({"I": 1}, drift={"I": "0.1*I"}, noise={"W": {"I": "0.5*I"}})
    run = partial(se.ensemble, model, 40, paths=500, seed=1, times=[40])
    with starting_again():
        assert run(checkpoint=shutil.copy(STORED / "default-step-1.npz", tmp_path)).identical(run())


def test_an_old_checkpoint_of_an_ode_whose_compartments_empty_is_still_known(tmp_path):
    model = se.Model({"B": 10, "A": 10, "C": 0}, {"r": 3}, flows=["A -> B: 1", "B -> C: r"])
    path = shutil.copy(STORED / "draining-1.npz", tmp_path)
    with starting_again():
        result = se.simulate(model, 5, seed=1, times=[5], sweep={"r": [1, 2]}, checkpoint=path)
    assert result.C.values.ravel() == pytest.approx([5, 10])
