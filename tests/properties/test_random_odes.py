"""The ODE of a random model: against scipy, and against changes that must not matter."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_models import EMPTYING, RULES, by_scipy, decades, effort, examples, networks, recipes

import stochepi as se

STRUCTURES = effort(6, 60)
any_model = recipes(STRUCTURES)
usual = examples(12, 400)


def assert_same(recipe, found, expected):
    # A swing about a threshold is followed until it moves the states by about 1e-4.
    tolerance = 1e-3 if recipe.has(*RULES) and recipe.has("latency") else 1e-6
    for name in recipe.states:
        floor = tolerance * recipe.floor(name)
        np.testing.assert_allclose(found[name], expected[name], rtol=tolerance, atol=floor, err_msg=name)


@pytest.mark.slow
@examples(6, 200)
@given(recipes(effort(4, 40), without=RULES + EMPTYING, delay=(3, 20), end=(20, 300), fast=(1, 1e7)))
def test_the_ode_agrees_with_scipy(recipe):
    assert_same(recipe, recipe.path(), by_scipy(recipe))


@examples(24, 800)
@given(any_model)
def test_the_total_is_kept_and_no_state_is_negative(recipe):
    states = np.array(list(recipe.path().values()))
    assert states.min() >= 0
    np.testing.assert_allclose(states.sum(axis=0), 1, rtol=1e-8)  # where there are births, they equal the deaths


@usual
@given(any_model, decades(1e-3, 1e10), decades(1e-3, 1e5))
def test_the_units_of_people_and_time_do_not_matter(recipe, people, time):
    counted = recipe.in_units(people, time).path()
    assert_same(recipe, {name: x / people for name, x in counted.items()}, recipe.path())


@pytest.mark.slow
@usual
@given(any_model)
def test_the_order_of_flows_and_states_does_not_matter(recipe):
    backwards = recipe.but(states=dict(reversed(recipe.states.items())), flows=recipe.flows[::-1])
    assert_same(recipe, backwards.path(), recipe.path())


@usual
@given(any_model, decades(0.1, 1000))
def test_a_model_that_begins_later_runs_the_same_course(recipe, wait):
    flows = [(*route, "(t >= wait)*" + re.sub(r"\bt\b", "(t - wait)", rate)) for *route, rate in recipe.flows]
    events = [(f"wait + {time}", assignments) for time, assignments in recipe.events]
    later = recipe.but(flows=flows, events=events).with_values(wait=wait)
    assert_same(recipe, later.path(wait + recipe.times), recipe.path())


@usual
@given(any_model, decades(1e-200, 1e30), decades(1e-3, 10))
def test_a_state_that_nothing_reads_does_not_matter(recipe, size, decay):
    more = recipe.but(states={"X": size, **recipe.states}, flows=[*recipe.flows, ("X", "", "decay*X")])
    assert_same(recipe, more.with_values(decay=decay).path(), recipe.path())


@pytest.mark.slow
@usual
@given(any_model, st.floats(0, 1))
def test_a_flow_may_be_split_in_two(recipe, part):
    flows = [(*route, f"{share}*{rate}") for share in ("part", "(1 - part)") for *route, rate in recipe.flows]
    assert_same(recipe, recipe.but(flows=flows).with_values(part=part).path(), recipe.path())


@usual
@given(any_model, decades(1.01, 10))
def test_a_longer_run_begins_with_the_shorter_one(recipe, factor):
    longer = recipe.path(np.append(recipe.times, factor * recipe.times[-1]))
    assert_same(recipe, {name: x[:-1] for name, x in longer.items()}, recipe.path())


@examples(12, 300)
@given(networks(effort(2, 25)))
def test_constant_flows_neither_make_nor_lose_people_and_move_them_as_jumps_do(recipe):
    states = np.array(list(recipe.path().values()))
    total = sum(recipe.states.values()) + recipe.values["rate0"] * recipe.times
    np.testing.assert_allclose(states.sum(axis=0), total, rtol=1e-8)
    people = 20_000
    rates = {rate: people * recipe.values[rate] for *_, rate in recipe.flows}
    many = recipe.but(states={name: people * x for name, x in recipe.states.items()}).with_values(**rates)
    jumps = se.simulate(many.model(noise="demographic"), 50, times=recipe.times, method="gillespie", seed=1)
    spread = np.sqrt(50 * sum(rates.values()))  # that of the number of all jumps
    np.testing.assert_allclose(jumps[list(recipe.states)].to_dataarray(), people * states, atol=5 * spread)
