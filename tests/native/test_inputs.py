"""Policy tables inside kernels."""

import numpy as np

import stochepi as se

LOGISTIC = se.load("sir-logistic")


def test_the_kernel_reads_a_policy_as_python_does_and_reports_paths_beyond_it(logistic):
    result = se.simulate(
        LOGISTIC.model, 8, dt=0.05, paths=500, seed=1, policy=logistic.policy, times=np.arange(161) * 0.05
    )
    np.testing.assert_allclose(result.Y, logistic.policy(S=result.S, I=result.I)["Y"], atol=1e-9)
    beyond = ((result.S < 1) | (result.I < 1) | (result.S > 200) | (result.I > 200)).any("time").mean()
    assert result.attrs["outside_share"] == beyond > 0
    assert logistic.policy(S=900, I=0) == logistic.policy(S=200, I=1)
