import re

import pytest

import stochepi as se
from stochepi.expressions.printing import text_of
from stochepi.model.model import equations_of
from stochepi.model.problem import objective_of
from stochepi.system.certainty import without_chance
from stochepi.system.constraint_kinds import check_constraints

MODEL = se.Model(
    groups={"age": ["young", "old"]},
    states={"S": 0.9, "I": 0.1, "H[age]": 0},
    parameters={"cap": 0.2, "alpha": 0.05, "beds[age]": [1, 2], "tau": 1},
    controls={"u": (0, 1)},
    flows=["S -> I: (1 - u)*S*I", "I -> H[a]: 0.1*I"],
)


def objective(*constraints, model=MODEL):
    return objective_of(se.Problem(model, cost="u", horizon=9, constraints=constraints, decisions={"tau": (0, 9)}))


def check(*constraints):
    check_constraints(equations_of(MODEL), objective(*constraints))


def test_a_chain_with_an_open_index_gives_a_limit_for_each_link_and_label():
    constraints = objective("0.01 <= probability(peak(H[a]) > beds[a]) <= 0.1").constraints
    assert len({constraint.text for constraint in constraints}) == 4
    assert not any(constraint.along_path for constraint in constraints)
    assert text_of(constraints[-1].small) == "probability(peak(H['old']) > beds['old'])"


def test_a_model_may_still_declare_the_names_mean_and_probability():
    model = se.Model(
        states={"mean": 1}, parameters={"probability": 0.1, "tau": 1}, controls={"u": (0, 1)}, drift={"mean": "-u"}
    )
    plain, risky = objective("mean <= probability", "mean(final(mean)) <= probability", model=model).constraints
    assert plain.along_path
    assert text_of(risky.excess) == "mean(final(mean)) - probability"


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ("probability(I > 5) <= 0.1", r"peak\(I\).*final\(I\)"),
        ("mean(u) <= 1", r"peak\(u\)"),
        ("mean(mean(final(I))) <= 1", "cannot hold mean"),
        ("peak(probability(I > 1)) <= 1", r"inside probability\(\)"),
        ("probability(peak(I)) <= 0.1", "needs a condition"),
        ("probability((peak(I) > 1) + (peak(S) > 1)) <= 0.1", "needs a condition"),
        ("probability(peak(I) > 1)", "give the probability a limit"),
        ("probability(peak(I) > 1) <= 5", "For 5 %, write 0.05"),
        ("probability(peak(I) < 1) >= 1900*alpha", "For 95 %, write 0.95"),
        ("probability(peak(I) > 1) <= 5%", "5 % as 0.05"),
        ("mean(final(I)) <= final(S)", "inside a mean"),
        ("I <= mean(final(S))", "inside a mean"),
        ("mean(final(H[a]) for a) <= 1", "Over groups"),
        ("lag(I, mean(1)) <= 1", "the delay"),
    ],
)
def test_a_constraint_that_means_nothing_is_refused_with_the_way_out(constraint, words):
    with pytest.raises(se.ModelError, match=words):
        objective(constraint)


def test_means_and_probabilities_are_refused_outside_constraints():
    with pytest.raises(se.ModelError, match=r"cost: mean\(\).*only in constraints"):
        se.Problem(MODEL, cost="mean(I)", horizon=1)
    with pytest.raises(se.ModelError, match="only in constraints"):
        se.simulate(MODEL, 1, outcomes={"risk": "probability(peak(I) > 1)"})


@pytest.mark.parametrize(
    ("risky", "plain"),
    [
        ("mean(integral(u)) <= 3", "integral(u) <= 3"),
        ("mean(final(I)) == cap", "final(I) == cap"),
        ("peak(I) <= cap", "I <= cap"),
        ("mean(peak(I))/cap <= 1", "I/cap <= 1"),
        ("probability(peak(I) > cap) <= alpha", "I <= cap"),
        ("probability(peak(I > cap)) <= 0", "I <= cap"),
        ("probability(peak(I) < cap) >= 0.9", "I <= cap"),
        ("1 - probability(peak(I) > cap) >= 0.95", "I <= cap"),
        ("100*probability(final(S) < cap) <= 5", "cap <= final(S)"),
        ("probability(max(peak(H[a]) for a) > cap) <= 0.1", "max(H) <= cap"),
        ("probability(peak(I) > cap) + probability(peak(S) > cap) <= 0.1", "max(I, S) <= cap"),
    ],
)
def test_without_noise_a_limit_on_risk_is_the_plain_limit(risky, plain):
    (found,), (expected,) = without_chance(objective(risky)).constraints, objective(plain).constraints
    assert (found.small, found.large) == (expected.small, expected.large)
    assert (found.text, found.equality, found.along_path) == (risky, expected.equality, expected.along_path)


@pytest.mark.parametrize(
    "constraint",
    [
        "probability(peak(I) > cap) >= 0.5",
        "mean(peak(I) + peak(S)) <= 1",
        "mean(first_time(I > cap)) <= 3",
        "probability(final(I) > cap) <= tau/9",
        "probability(final(I) > cap) == 0.5",
        "probability(final(I) > cap) + probability(final(S) > cap) <= 1.5",
    ],
)
def test_what_a_plan_cannot_take_is_refused(constraint):
    with pytest.raises(se.ModelError, match="without noise it cannot be taken"):
        without_chance(objective(constraint))


@pytest.mark.parametrize(
    ("constraint", "by_chance", "on_average"),
    [
        ("I <= cap", "probability(peak(I) > cap) <= 0.05", "mean(peak(I)) <= cap"),
        ("final(S) ≥ 0", "probability(final(S) < 0) <= 0.05", "mean(final(S)) >= 0"),
        ("integral(u) <= 2*cap", "probability(integral(u) > 2*cap) <= 0.05", "mean(integral(u)) <= 2*cap"),
        ("H[a] <= beds[a]", "probability(peak(H[a]) > beds[a]) <= 0.05", "mean(peak(H[a])) <= beds[a]"),
        ("S - I >= cap", "probability(peak(cap - (S - I)) > 0) <= 0.05", "mean(peak(cap - (S - I))) <= 0"),
    ],
)
def test_a_limit_on_noisy_states_is_refused_with_two_forms_that_are_taken(constraint, by_chance, on_average):
    with pytest.raises(se.ModelError, match=f'"{re.escape(by_chance)}".*"{re.escape(on_average)}"'):
        check(constraint)
    check(by_chance, on_average)


def test_where_paths_differ_limits_on_present_controls_and_on_decisions_are_taken():
    check("u*S <= cap", "tau <= 5")
    with pytest.raises(se.ModelError, match="earlier value of the control 'u'"):
        check("u + lag(u, 1) <= 1")
    with pytest.raises(se.ModelError, match="no equality"):
        check("mean(final(I)) == cap")
