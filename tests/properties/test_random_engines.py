"""The engines against one another on random models: paths with noise, feedback policies, plans and fits."""

import numpy as np
import pytest
from hypothesis import assume, given
from random_models import DELAYS, EMPTYING, EVENTS, RULES, decades, effort, examples, recipes, structure

import stochepi as se

# A first wave from a seed that chance hardly moves.
EARLY = {"seed": (0.01, 0.1), "end": (10, 40), "begin": (2, 20), "day": (1, 30), "share": (0.05, 0.8), "fast": (1, 3)}
CORNERS = (*EMPTYING, "beds", "overflow")  # a plan through these can take most of a minute
# These would give a feedback policy more than two states, or are refused for one.
NOT_ON_A_GRID = (*DELAYS, *EVENTS, *EMPTYING, *RULES, "latency", "fast", "frequency", "overflow", "waning")


def mean_path(recipe, people, noise, **settings):
    """In shares of the population: each state's mean, and its standard error."""
    model = recipe.in_units(people).model(noise=noise)
    result = se.simulate(model, recipe.times[-1], times=recipe.times, seed=1, workers=1, **settings)
    states = result[list(recipe.states)].to_dataarray().values / people
    assert states.min() >= 0
    if not recipe.has("births"):
        np.testing.assert_allclose(states.sum(axis=0), 1, rtol=1e-9)
    return states.mean(axis=1), states.std(axis=1) / np.sqrt(settings["paths"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*where the diffusion misjudges")
@pytest.mark.parametrize(("method", "noise"), [("leap", "demographic"), ("euler", "diffusion")])
@examples(6, 100)
@given(recipes(effort(3, 25), **EARLY))
def test_short_steps_of_a_billion_people_follow_the_ode(method, noise, recipe):
    mean, _ = mean_path(recipe, 1e9, noise, method=method, dt=2e-3, paths=2)
    np.testing.assert_allclose(mean, list(recipe.path().values()), atol=3e-3)


@pytest.mark.slow
@examples(4, 80)
@given(recipes(effort(2, 20), without=DELAYS, **EARLY))
def test_exact_jumps_of_many_people_follow_the_ode(recipe):
    mean, error = mean_path(recipe, 50_000, "demographic", method="gillespie", paths=16)
    np.testing.assert_array_less(abs(mean - list(recipe.path().values())), 6 * error + 2e-3)


def lockdown(recipe, price):
    """The problem of cutting infections, at a cost that has no units."""
    (source, target, rate), *others = recipe.flows
    model = recipe.but(flows=[(source, target, f"(1 - u)*{rate}"), *others]).with_values(price=price)
    return se.Problem(model.model(controls={"u": (0, 0.8)}), cost="(I/N + price*u**2)/end", horizon="end")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(wall|edge)")
@examples(2, 30)
@given(recipes(effort(1, 10), without=NOT_ON_A_GRID, **EARLY), decades(0.1, 3))
def test_feedback_without_noise_costs_what_the_best_plan_does(recipe, price):
    problem = lockdown(recipe, price)
    feedback = se.solve(problem, method="hjb", grid=65, workers=1)
    plan = se.solve(problem)
    assert abs(feedback.cost - plan.cost) <= feedback.error + plan.error
    assert se.evaluate(problem, feedback.policy).mean >= plan.cost * (1 - 1e-4)


def test_stamping_an_outbreak_out_is_found_where_softening_it_is_an_optimum_too():
    values = {"N": 1, "seed": 0.0215, "end": 40, "beta": 0.949, "gamma": 0.0875, "sigma": 2, "mu": 0.000349}
    values |= {"crowd": 0.0244, "beds": 0.00453, "swing": 0.277, "period": 30.4}
    recipe = structure(["beds", "births", "saturation", "seasons"]).but(values=values)
    assert se.solve(lockdown(recipe, 0.251)).cost == pytest.approx(0.05476, abs=0.00035)  # by HJB


@pytest.mark.slow
@examples(2, 40)
@given(
    recipes(effort(2, 20), without=RULES + effort(CORNERS, ()), **EARLY | {"seed": (1e-6, 0.1)}),
    decades(10, 1e9),
    decades(0.01, 100),
)
def test_a_plan_costs_the_same_in_any_units(recipe, people, time):
    shares, counts = se.solve(lockdown(recipe, 0.5)), se.solve(lockdown(recipe.in_units(people, time), 0.5))
    assert abs(counts.cost - shares.cost) <= counts.error + shares.error + 1e-7 * shares.cost


@pytest.mark.slow
@examples(3, 60)
@given(
    recipes(
        effort(3, 30), **EARLY | {"seed": (1e-7, 1e-2), "end": (40, 150), "gamma": (0.05, 0.2), "beta": (0.4, 1.5)}
    ),
    decades(1, 1e8),
)
def test_a_fit_to_exact_data_recovers_their_values(recipe, people):
    recipe = recipe.in_units(people)
    truth = {name: recipe.values[name] for name in ("beta", "gamma", "seed")}
    data = se.simulate(recipe.model(), recipe.times[-1], times=recipe.times)[["I"]]
    assume(data.I.max() > 5 * truth["seed"] and data.I.values.argmax() < 20)  # else only beta - gamma shows
    guess = recipe.with_values(beta=0.3, gamma=0.3, seed=1e-3 * people).model()
    free = {"beta": (0, 3), "gamma": (0, 1), "seed": (0, 0.1 * people)}
    assert se.fit(guess, data, observe={"I": "I"}, free=free).parameters == pytest.approx(truth, rel=1e-3)
