"""The catalogue's deterministic entries against independently computed values."""

import contextlib

import pytest

import stochepi as se
from examples.economy import PAPER_PLANS, SOCIAL
from examples.measles import CASES, peak_reduction

# For each bound U: the reduction of the peak and the cost, in the order of CASES.
MEASLES = {
    1: [(30.427, 0.04974297), (21.745, 0.06278125), (18.797, 0.04178529), (10.616, 0.10621000)],
    0.5: [(18.369, 0.05905075), (8.188, 0.06928409), (10.453, 0.06839902), (4.784, 0.14286363)],
    0.1: [(4.291, 0.06960468), (0.393, 0.07235547), (2.358, 0.13937497), (0.322, 0.17902192)],
    0.05: [(2.145, 0.07115988), (0.099, 0.07246452), (1.201, 0.15968751), (0.083, 0.18109036)],
    0.01: [(0.334, 0.07236161), (0.004, 0.07249961), (0.228, 0.17915986), (0.003, 0.18177993)],
    0.005: [(0.099, 0.07246452), (0.001, 0.07250071), (0.083, 0.18109036), (0.001, 0.18180171)],
    0.001: [(0.004, 0.07249961), (0.000, 0.07250106), (0.003, 0.18177993), (0.000, 0.18180868)],
}
RUSSIA = se.load("economy-russia")


@pytest.mark.slow
@pytest.mark.parametrize("bound", MEASLES)
def test_measles_costs_and_peaks(bound):
    for (name, lam), (reduction, cost) in zip(CASES, MEASLES[bound], strict=True):
        problem = se.load(name).replace(U=bound, lam=lam)
        solution = se.solve(problem)
        assert solution.cost == pytest.approx(cost, rel=1e-4)
        assert peak_reduction(solution) == pytest.approx(reduction, abs=0.05)
        assert se.solve(problem, method="pontryagin").cost == pytest.approx(solution.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "cost", "ill"),
    [("optimistic", 0.01332547, 0.074262), ("pessimistic", 0.79656965, 0.290853), ("average", 0.10030852, 0.074281)],
)
def test_sirvd_scenarios(name, cost, ill):
    solution = se.solve(se.load(f"sirvd-{name}"))
    assert solution.cost == pytest.approx(cost, rel=1e-4)
    assert solution.data.I[-1] == pytest.approx(ill, rel=2e-3)


@pytest.mark.parametrize("name", ["optimistic", "pessimistic", "average", "long-term"])
def test_the_sweep_agrees_with_the_direct_method_on_sirvd(name):
    problem = se.load(f"sirvd-{name}")
    assert se.solve(problem, method="pontryagin").cost == pytest.approx(se.solve(problem).cost, rel=1e-3)


def test_seir_hcd_with_a_loose_budget():
    solution = se.solve(se.load("seir-hcd"))
    assert solution.cost == pytest.approx(0.219575, rel=2e-3) and solution.shadow_prices == {"spend <= income": 0}
    assert solution.policy(t=[4.5, 9])["u"] == pytest.approx([0, 1], abs=0.01)


@pytest.mark.slow
def test_seir_hcd_with_a_binding_budget():
    problem = se.load("seir-hcd").replace(r=0.16)
    solution = se.solve(problem)
    assert solution.cost == pytest.approx(0.2467, rel=2e-3) and solution.shadow_prices["spend <= income"] > 0
    assert se.solve(problem, method="penalty").cost == pytest.approx(solution.cost, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "on_512_cells"), [({"r": 0.16}, 0.246683), ({"pp": 1, "constraints": []}, 4.03822)]
)
def test_the_error_covers_a_fine_plan_when_coarse_meshes_gain_slowly(changes, on_512_cells):
    solution = se.solve(se.load("seir-hcd").replace(**changes), tol=1e-2)
    assert abs(solution.cost - on_512_cells) <= solution.error <= 1e-2 * solution.cost


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "penalty"])
def test_seir_hcd_with_too_small_a_budget(method):
    with pytest.raises(se.InfeasibleError, match="spend <= income"):
        se.solve(se.load("seir-hcd").replace(r=0.15), method=method)


@pytest.mark.parametrize(
    ("criterion", "profit", "exposed", "excess"),
    [("economic", 8.594838e13, 2.178052e7, 13_793), ("social", 8.562953e13, 2.171281e7, 0)],
)
def test_the_economy_under_the_papers_plans(criterion, profit, exposed, excess):
    plan = PAPER_PLANS["russia"][criterion]
    problem, spending = (
        RUSSIA.replace(tau1=plan["tau1"], tau2=plan["tau2"]),
        {k: plan[k] for k in RUSSIA.model.controls},
    )
    result = se.simulate(problem.model, 9.5, policy=spending, outcomes={"p": "integral(profit)", "e": "integral(E)"})
    assert [result.p, result.e] == pytest.approx([profit, exposed], rel=1e-5)
    with pytest.warns(se.StochepiWarning, match='breaks "Q <= Z"') if excess else contextlib.nullcontext():
        assert se.evaluate(problem, spending).violations["Q <= Z"] == pytest.approx(excess, abs=1)
    if excess:
        assert [result.D[-1], result.Z[-1]] == pytest.approx([24345.56, 262635.9], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "reference"), [({}, 8.648312e13), (SOCIAL, -2.073931e7)])
def test_the_economys_optima_are_feasible_and_no_worse_than_the_reference(changes, reference):
    solution = se.solve(RUSSIA.replace(**changes))
    assert solution.cost >= reference - 1e-5 * abs(reference)
    check = se.evaluate(solution.problem, solution.policy)
    assert check.mean == pytest.approx(solution.cost, rel=1e-9) and max(check.violations.values()) < 100
    assert check.violations["Q <= Z"] < 0.01
