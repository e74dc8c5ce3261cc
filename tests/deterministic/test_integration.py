"""The ODE integrator."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import stochepi as se

SATURATED = se.load("sir-saturated").model


@given(st.floats(0.1, 1), st.floats(0.05, 0.9))
def test_zero_noise_gives_the_ode(beta, start):
    model = SATURATED.replace(eps=0, beta=beta, S=start)
    exact, stepped = se.simulate(model, 10), se.simulate(model, 10, dt=1e-4, method="euler")
    assert exact.attrs["method"] == "ode"
    np.testing.assert_allclose(stepped.to_dataarray(), exact.to_dataarray(), atol=1e-4)


def test_the_ode_is_right_to_eight_digits():
    result = se.simulate(se.Model({"S": 0.99, "I": 0.01}, flows=["S -> I: S*I"]), 20, paths=2)
    assert result.I.dims == ("path", "time")
    np.testing.assert_allclose(result.I[1], 1 / (1 + 99 * np.exp(-result.time)), rtol=1e-8)
