"""Sharing doses among 18 ages so that the fewest die, beside a hand-written CasADi script. All values are invented."""

import casadi
import numpy as np

import stochepi as se
from benchmarks.harness import cpu_seconds, report

AGES = np.arange(2.5, 90, 5)
PEOPLE = np.round(4e6 / (1 + np.exp((AGES - 78) / 7)))
FATAL = 10 ** (0.0524 * AGES - 5.27)
BETA, GAMMA, ILL, HORIZON, SUPPLY = 0.36, 0.2, 1e-4, 200, 0.004 * PEOPLE.sum()
AGREEMENT = 1e-3


def contacts():
    """Most with one's own age, and some with parents and children; its spectral radius is 1."""
    activity, gap = 0.4 + np.exp(-(((AGES - 22) / 28) ** 2)), abs(AGES[:, None] - AGES)
    nearness = 0.3 + 3 * np.exp(-((gap / 6) ** 2)) + 0.6 * np.exp(-(((gap - 30) / 7) ** 2))
    matrix = np.outer(activity, activity) * nearness * PEOPLE
    return matrix / abs(np.linalg.eigvals(matrix)).max()


def ours(**settings):
    values = {"N[age]": PEOPLE, "C[age, age]": contacts(), "fatal[age]": FATAL}
    model = se.Model(
        groups={"age": len(AGES)},
        states={"S[age]": PEOPLE * (1 - ILL), "I[age]": PEOPLE * ILL},
        parameters=values | {"beta": BETA, "gamma": GAMMA, "supply": SUPPLY},
        controls={"v[age]": (0, "supply")},
        flows=["S[a] -> I[a]: beta*S[a]*sum(C[a, b]*I[b]/N[b] for b)", "I[a] ->: gamma*I[a]", "S[a] ->: v[a]"],
    )
    deaths = "sum(fatal[a]*gamma*I[a] for a)"
    return se.solve(se.Problem(model, cost=deaths, horizon=HORIZON, constraints=["sum(v) <= supply"]), **settings).cost


def by_hand(cells):
    """Multiple shooting with constant doses and one RK4 step on each cell, scaled by hand, from one start.

    To this accuracy it was faster than more steps on fewer cells, the trapezoid rule, or Hermite and Simpson's.
    """
    n, h = len(AGES), HORIZON / cells
    x, u = casadi.SX.sym("x", 2 * n), casadi.SX.sym("u", n)  # shares of each age, and of the supply
    cases = BETA * x[:n] * (casadi.DM(contacts()) @ x[n:])
    rates = casadi.vertcat(-cases - u * SUPPLY / PEOPLE, cases - GAMMA * x[n:])
    f = casadi.Function("f", [x, u], [rates, casadi.dot(GAMMA * FATAL * PEOPLE, x[n:])])
    a, dying_a = f(x, u)
    b, dying_b = f(x + h / 2 * a, u)
    c, dying_c = f(x + h / 2 * b, u)
    d, dying_d = f(x + h * c, u)
    outcome = [x + h / 6 * (a + 2 * b + 2 * c + d), h / 6 * (dying_a + 2 * dying_b + 2 * dying_c + dying_d)]
    cell = casadi.Function("cell", [x, u], outcome)

    start, pro_rata = np.repeat([1 - ILL, ILL], n), PEOPLE / PEOPLE.sum() / 2
    guess, deaths = (part.full() for part in cell.mapaccum(cells)(start, pro_rata))
    sizes, unit = guess.max(axis=1), deaths.mean()
    states, doses = casadi.MX.sym("X", 2 * n, cells), casadi.MX.sym("U", n, cells)
    ends, deaths = cell.map(cells)(casadi.horzcat(start, (states * sizes)[:, :-1]), doses)
    programme = {
        "x": casadi.veccat(states, doses),
        "f": casadi.sum2(deaths) / unit,
        "g": casadi.veccat(ends / sizes - states, casadi.sum1(doses)),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-5, "mu_strategy": "adaptive"}
    solver = casadi.nlpsol("s", "ipopt", programme, {"print_time": False, "ipopt": options})
    first = np.append(guess.T / sizes, np.tile(pro_rata, cells))
    result = solver(x0=first, lbx=0, lbg=0, ubg=np.repeat([0, 1], [2 * n * cells, cells]))
    return float(result["f"]) * unit if solver.stats()["success"] else np.nan


def run():
    cost = ours()
    # Fewer cells can come as near by chance, where the step's error cancels that of the coarse doses.
    for cells in (40, 50, 64, 80, 100):
        if (apart := abs(by_hand(cells) / cost - 1)) <= AGREEMENT:
            break
    report("18-age vaccine plan: difference from a CasADi script", apart, most=AGREEMENT, detail=f"on {cells} cells")
    works = (lambda: by_hand(cells), ours, lambda: ours(tol=AGREEMENT))
    them, *us = np.min([[cpu_seconds(work, 1) for work in works] for _ in range(3)], axis=0)
    for label, own in zip(("at the default tol of 1e-4", "at its tol of 1e-3"), us, strict=True):
        detail = f"ours {own:.2f} s of CPU, theirs {them:.2f} s"
        report(f"that script / ours {label}", them / own, "x", least=1, detail=detail)
