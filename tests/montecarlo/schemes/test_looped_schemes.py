"""The schemes on looped code, against the same model in straight code, where the same seed gives the same paths."""

import numpy as np
import pytest

import stochepi as se
from stochepi.errors import ModelError
from stochepi.model.model import equations_of
from stochepi.montecarlo.process import Process
from stochepi.montecarlo.schemes.channels import forward_channels
from stochepi.system.equations import Equations
from stochepi.system.system import closed_loop

MODEL = se.Model(
    groups={"g": 2},
    states={"S[g]": [900, 40], "I[g]": [30, 0], "P": 0},
    parameters={"C[g, g]": [[2e-4, 3e-4], [1e-3, 2e-3]], "room": 5},
    flows=[
        "S[a] -> I[a]: S[a]*sum(C[a, b]*I[b] for b)",
        "-> S[a]: 2",
        "3 S[a] -> P: 0.01*S[a]",
        "P -> : 0.1*(P - room*t)",
    ],
    noise="demographic",
)


def numbers_from(model):
    """Paths, and the errors from runs at two steps that share their random numbers."""
    with pytest.warns(UserWarning, match="P ->"):
        paths = se.simulate(model, 10, dt=0.25, paths=300, seed=3, method="leap")
    with pytest.warns(UserWarning, match="P ->"):
        errors = se.step_check(model, 5, dt=0.25, paths=300, seed=3, method="leap")
    return np.concatenate([result[name].values.ravel() for result in (paths, errors) for name in model.states])


@pytest.mark.slow
def test_a_looped_leap_takes_the_paths_of_a_straight_one(monkeypatch):
    looped = numbers_from(MODEL)
    monkeypatch.setattr(Equations, "is_large", False)
    np.testing.assert_array_equal(looped, numbers_from(MODEL))


def growth(size, noise):
    return se.Model(groups={"g": size}, states={"X[g]": 1}, drift={"X[a]": "0.1*X[a]"}, noise=noise)


def test_milstein_gives_each_group_its_own_correction():
    model = growth(3, {"W[a]": {"X[a]": "0.5*X[a]"}})
    euler, milstein = (
        se.simulate(model, 1, dt=1, paths=5, seed=1, method=m).X.sel(time=1) for m in ("euler", "milstein")
    )
    shock = euler - 1.1
    kept = (euler > 0).values
    np.testing.assert_allclose(milstein.values[kept], (euler + (shock**2 - 0.25) / 2).values[kept])


@pytest.mark.parametrize("method", ["milstein", "sri2"])
def test_a_scheme_of_order_one_refuses_a_size_that_it_cannot_take(method):
    with pytest.raises(ModelError, match=f'{method}.*Use method="euler"'):
        se.simulate(growth(250, {"W[a]": {"X[a]": "0.001*sum(X)"}}), 1, dt=0.1, method=method)


@pytest.mark.parametrize(("level", "may_reverse"), [(1, False), (2, True)])
def test_a_rate_that_a_trigger_cuts_can_reverse_only_if_the_cut_can_pass_it(level, may_reverse):
    model = se.Model(
        {"S": 99, "I": 1, "closed": 0},
        flows=["S -> I: (1 - 0.6*closed)*S*I"],
        events=[{"when": "I > 5", "set": {"closed": level}}],
    )
    (channel,) = forward_channels(Process(closed_loop(equations_of(model)), ("S", "I"), (), {}, (), None))
    assert channel.reversible == may_reverse
