"""A scheme is one class and one registration, from anywhere."""

import joblib
import numpy as np
import pytest
from support import GBM, SIR, stat

import stochepi as se
from stochepi.expressions.tree import apply, var, where
from stochepi.expressions.variables import internal
from stochepi.montecarlo.process import STEP, normal
from stochepi.montecarlo.schemes import SCHEMES, register
from stochepi.montecarlo.schemes.interface import Feature
from stochepi.montecarlo.schemes.stepping import Move, SteppingScheme


class CoinFlips(SteppingScheme):
    """The simplified Euler scheme, whose increments are plus or minus sqrt(dt)."""

    name = "coins"
    strong_order = 0.0
    couples = False

    def move(self, process):
        equations, close = process.system.equations, process.system.close
        states = {}
        for name in process.states:
            x = var(name) + close(equations.velocity[name]) * STEP
            for k, coefficients in enumerate(equations.diffusion):
                if name in coefficients:
                    x += close(coefficients[name]) * apply("sqrt", STEP) * where(apply(">", normal(k), 0), 1, -1)
            states[name] = process.floored(name, x)
        return Move(states)


class AdamsBashforth(SteppingScheme):
    """A two-step scheme for one state without noise, which keeps its last slope as scratch."""

    name = "adams"
    strong_order = weak_order = 2.0
    takes = frozenset([Feature.DRIFT, Feature.NO_FLOWS])
    limitation = "needs smooth paths"
    last_slope = internal("last_slope")

    def scratch(self, process):
        return {self.last_slope: np.nan}

    def move(self, process):
        (name,) = process.states
        slope = process.system.close(process.system.equations.velocity[name])
        before = where(apply("==", self.last_slope, self.last_slope), self.last_slope, slope)
        return Move({name: var(name) + (slope * 1.5 - before * 0.5) * STEP}, scratch={self.last_slope: slope})


@pytest.fixture(autouse=True)
def only_our_own_schemes_afterwards():
    own = dict(SCHEMES)
    yield
    SCHEMES.clear()
    SCHEMES.update(own)


def test_a_new_scheme_runs_an_ensemble_with_outcomes_on_any_workers():
    register(CoinFlips())

    def run():
        outcomes = {"top": "peak(x)"}
        return se.ensemble(GBM, 1, dt=0.25, paths=20_000, seed=1, method="coins", outcomes=outcomes, workers=2)

    result = run()
    x = result.x.sel(time=1)
    down, up = 1 + 0.5 / 4 - 0.8 / 2, 1 + 0.5 / 4 + 0.8 / 2
    assert [stat(x, "min"), stat(x, "max"), stat(result.top, "max")] == pytest.approx([down**4, up**4, up**4])
    assert abs(stat(x, "mean") - (1 + 0.5 / 4) ** 4) < 3 * stat(x, "sem")
    assert result.attrs["method"] == "coins"
    with joblib.parallel_config(backend="loky"):  # the scheme travels with the work, so workers need not register it
        assert run().identical(result)


def test_a_scheme_keeps_scratch_between_steps_and_its_order_scales_the_step_check():
    register(AdamsBashforth())
    check = se.step_check(GBM.with_noise(None), 1, dt=0.01, paths=2, method="adams", times=[1]).x
    error = stat(check, "mean") - np.exp(0.5)
    assert abs(error) < 1e-4  # Euler's is 2e-3
    assert stat(check, "bias") == pytest.approx(error, rel=0.01)


def test_refusals_follow_from_what_a_scheme_declares():
    register(AdamsBashforth())
    register(CoinFlips())
    with pytest.raises(
        se.ModelError, match=r'"adams" needs smooth paths, and this model has explicit noise\. Use "euler"'
    ):
        se.simulate(GBM, 1, dt=0.1, method="adams")
    with pytest.raises(se.ModelError, match="step_check: unknown method 'coins'"):
        se.step_check(SIR, 1, dt=0.1, method="coins")


def test_a_name_cannot_be_registered_twice():
    with pytest.raises(ValueError, match="registered already"):
        register(SCHEMES["euler"])
