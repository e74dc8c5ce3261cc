"""The reproduction number, and the attack rates that follow from it."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import stochepi as se

SEIR = se.Model(
    {"S": 900, "E": 0, "I": 100, "R": 0},
    {"beta": 0.6, "sigma": 0.25, "gamma": 0.2, "mu": 0.01},
    flows=[
        *("S -> E: beta*S*I/N", "E -> I: sigma*E", "I -> R: gamma*I", "R -> S: 0.02*R", "-> S: mu*N"),
        *(f"{name} ->: mu*{name}" for name in "SEIR"),
    ],
    observables={"N": "S + E + I + R", "Rt": "reproduction_number(E, I)"},
)
R0 = 0.6 * 0.25 / (0.26 * 0.21)


def by_age(labels, people, matrix, susceptibility=1, **keywords):
    """An SIR model whose next-generation matrix is `matrix`, with one case in a billion."""
    return se.Model(
        groups={"age": labels},
        states={"S[age]": "N[age] - I[age]", "I[age]": "1e-9*N[age]"},
        parameters={"N[age]": people, "K[age, age]": matrix, "s[age]": susceptibility, "gamma": 0.25},
        flows=["S[a] -> I[a]: gamma*s[a]*S[a]*sum(K[a, b]*I[b]/N[b] for b)", "I[a] ->: gamma*I[a]"],
        **keywords,
    )


def attack_rates(model):
    return 1 - se.simulate(model, 4000).S.isel(time=-1) / model.parameters["N"]


def test_the_polymod_contacts_give_the_published_final_sizes(shared):
    table = pd.read_csv(shared / "polymod_uk_3.csv", index_col="age")
    people = table.pop("population")
    model = by_age(table.index, people, 1.5 * table * people, [1, 0.5, 0.5])
    assert se.reproduction_number(model, infected=["I"]) == pytest.approx(1.171758, abs=1e-6)
    np.testing.assert_allclose(attack_rates(model), [0.328499, 0.105324, 0.069952], atol=2e-6)
    model = model.replace(K=2 * table * people, s=1)
    np.testing.assert_allclose(attack_rates(model), [0.853289, 0.797456, 0.688083], atol=2e-6)


@pytest.mark.parametrize(("ages", "expected"), [(18, 0.462558), (85, 0.447032)])
def test_the_italian_contacts_give_the_published_final_size(shared, ages, expected):
    contacts = pd.read_csv(shared / f"mistry_italy_{ages}.csv", index_col=0)
    people = contacts.pop("population")
    model = by_age(ages, people, contacts)
    model = model.replace(K=contacts * 1.5 / se.reproduction_number(model, "I"))
    assert np.average(attack_rates(model), weights=people) == pytest.approx(expected, abs=2e-6)


def test_the_effective_number_is_r0_times_the_susceptible_share():
    assert se.reproduction_number(SEIR, ["E", "I"]) == pytest.approx(0.9 * R0)
    path = se.simulate(SEIR, 200)
    np.testing.assert_allclose(path.Rt, R0 * path.S / path.N)


def test_a_disease_of_vectors_and_hosts_has_the_geometric_mean():
    flows = ["Sh -> Ih: 0.3*Sh*Iv/100", "Ih ->: 0.1*Ih", "Sv -> Iv: 0.2*Sv*Ih/100", "Iv ->: 0.125*Iv"]
    model = se.Model({"Sh": 100, "Ih": 0, "Sv": 500, "Iv": 0}, flows=flows)
    assert se.reproduction_number(model, ["Ih", "Iv"]) == pytest.approx(np.sqrt(0.3 / 0.125 * 0.2 * 5 / 0.1))


@pytest.mark.slow
def test_every_path_reports_the_largest_eigenvalue_whether_or_not_its_groups_meet():
    matrices = [[[2, 1, 0.5], [0.3, 1, 0], [1, 2, 3]], np.diag([2, 2.000001, 1]), [[0, 3, 0], [0, 0, 2], [4, 0, 0]]]
    model = by_age(3, 1000, 1, observables={"Rt": "reproduction_number(I)"}, noise="demographic").replace(I=20)
    for matrix in matrices:
        paths = se.simulate(model.replace(K=matrix), 30, dt=0.5, paths=3, seed=1)
        expected = abs(np.linalg.eigvals(paths.S.values[..., None] / 1000 * matrix)).max(axis=-1)
        np.testing.assert_allclose(paths.Rt, expected, rtol=1e-8)


def test_cases_that_travel_among_many_towns_are_followed():
    random, towns = np.random.default_rng(1), 450
    travel = scipy.sparse.random(towns, towns, 0.01, random_state=1).toarray() * (1 - np.eye(towns))
    beta = random.uniform(0.1, 0.6, towns)
    model = se.Model(
        {"S[town]": 1, "I[town]": 0},
        {"beta[town]": beta, "M[town, town]": travel},
        flows=["S[i] -> I[i]: beta[i]*S[i]*I[i]", "I[i] -> I[j]: M[i, j]*I[i]", "I[i] ->: 0.2*I[i]"],
        groups={"town": towns},
    )
    transitions = np.diag(0.2 + travel.sum(axis=1)) - travel.T
    expected = abs(np.linalg.eigvals(np.diag(beta) @ np.linalg.inv(transitions))).max()
    assert se.reproduction_number(model, "I") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("infected", "words"),
    [
        (["I"], "Add E"),
        (["X"], "unknown state 'X'"),
        ([], "no flow"),
    ],
)
def test_a_wrong_list_of_infected_states_is_refused(infected, words):
    with pytest.raises(se.ModelError, match=words):
        se.reproduction_number(SEIR, infected)


def test_an_infectious_state_that_is_left_out_gets_a_warning():
    flows = ["S -> E: S*(I + A/2)", "E -> I: E", "E -> A: E", "I ->: I", "A ->: A"]
    model = se.Model({"S": 1, "E": 0, "I": 0, "A": 0}, flows=flows)
    assert se.reproduction_number(model, ["E", "I", "A"]) == pytest.approx(0.75)
    with pytest.warns(se.StochepiWarning, match="cases also arise from A"):
        se.reproduction_number(model, ["E", "I"])


def test_an_eigenvalue_is_refused_where_its_derivative_would_be_needed():
    model = by_age(2, 1000, 1, observables={"Rt": "reproduction_number(I)"})
    with pytest.raises(se.ModelError, match="cost: the reproduction number of several kinds"):
        se.Problem(model, cost="Rt")
    with pytest.raises(se.ModelError, match="cannot depend on 'Rt'"):
        se.Model({"I": 1}, flows=["-> I: I*(Rt < 2)", "I ->: I"], observables={"Rt": "reproduction_number(I)"})
