"""Rate estimates and forecasts."""

import numpy as np
import pytest

import stochepi as se
from examples.forecast import KRASNOYARSK, simulated

TOWN = se.Model(
    {"S": "N - I", "I": 20}, {"beta": 0.4, "gamma": 0.2, "N": 10_000}, flows=["S -> I: beta*S*I/N", "I ->: gamma*I"]
)
TRUTH = se.simulate(TOWN, 60, times=np.arange(61))


def test_daily_rates_recover_those_of_any_linear_model():
    rates = se.estimate_rates(TOWN.replace(beta=9, gamma=9), TRUTH, rates=["beta", "gamma"])
    np.testing.assert_allclose(rates.to_dataarray(), np.repeat([[0.4], [0.2]], 59, axis=1), rtol=0.01)
    with pytest.raises(se.ModelError, match="not linear"):
        se.estimate_rates(TOWN, TRUTH, rates=["N"])


def test_the_krasnoyarsk_table(shared):
    model = se.load("sirvd-average").model.replace(eps_high="eps_low")
    windows = [(f"2022-02-{a:02}", f"2022-02-{b:02}") for a, b in ((1, 28), (1, 7), (8, 14), (15, 21), (22, 28))]

    def estimate(**changes):
        states = {k: f"({v})/2850000" for k, v in (KRASNOYARSK | changes).items()} | {"S": "1 - I - R - V - D"}
        data = se.fill_gaps(shared / "krasnoyarsk.csv", "linear")
        return se.estimate_rates(
            model, data, rates=["beta0", "gamma", "eps_low", "delta"], states=states, window=windows
        )

    expected = [
        [1.177558, 0.343021, 0.002043, 0.000452],
        [2.219438, 0.664774, 0.002518, 0.000856],
        [1.112263, 0.278668, 0.001802, 0.000368],
        [0.729130, 0.206797, 0.001724, 0.000293],
        [0.649401, 0.221846, 0.002129, 0.000290],
    ]
    np.testing.assert_allclose(estimate().to_dataarray().T, expected, atol=5.1e-7, rtol=0)
    with pytest.warns(se.StochepiWarning, match="gamma is negative for 2022-02-01"):
        estimate(R="healed")


def test_a_forecast_follows_the_model_that_made_the_data_and_sees_no_future():
    data = simulated()
    result = se.forecast(data, population=1e6, origin="2022-02-10")
    truth = data.I.sel(time=result.time)
    np.testing.assert_allclose(result.I.sel(scenario="constant"), truth, rtol=0.01)
    assert result.I.sel(scenario="optimistic")[-1] < truth[-1] < result.I.sel(scenario="pessimistic")[-1]
    data["V"][:-1] = data.V[:-1].where(data.time[:-1].dt.day % 7 == 0)
    with pytest.raises(se.DataError, match="fill=True"):
        se.forecast(data, population=1e6, origin="2022-02-10")
    whole, cut = (
        se.forecast(d, population=1e6, origin="2022-02-10", fill=True)
        for d in (data, data.sel(time=slice("2022-02-10")))
    )
    assert whole.I.equals(cut.I)


def test_the_backtest_scores_the_baselines_as_defined():
    data = simulated()
    scores, x = se.backtest(data, population=1e6, origins=1).mae.sel(state="I"), data.I.values
    assert scores.sel(forecast="last value") == pytest.approx(abs(x[-7:] - x[-8]).mean())
    assert scores.sel(forecast="last trend") == pytest.approx(
        abs(x[-7:] - x[-8] - np.arange(1, 8) * (x[-8] - x[-15]) / 7).mean()
    )
    assert scores.idxmin() == "constant"
