import numpy as np
import pytest

from stochepi.montecarlo.timeline import COUNT, INDEX, KIND, STEPS, step_times, timeline


@pytest.mark.parametrize("split", [1, 2])
def test_a_long_run_is_cut_into_short_ones_that_take_every_step_once(split):
    operations = timeline(500.0, 0.1, np.array([123.45]), [], np.array([300.0]), split)

    runs = operations[operations[:, KIND] == STEPS]
    assert runs[:, COUNT].max() == 512 * split
    assert runs[:, INDEX].tolist() == [0, *np.cumsum(runs[:-1, COUNT])]
    expected = np.sort([*(np.arange(5001) * 0.1), 123.45])
    np.testing.assert_allclose(step_times(operations)[::split], expected, rtol=1e-12)
