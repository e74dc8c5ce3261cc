"""The 28 measles problems, beside a hand-written CasADi multiple-shooting script."""

import casadi
import numpy as np

import stochepi as se
from benchmarks.harness import report, seconds

CASES = [(u, lam) for u in (1, 0.5, 0.1, 0.05, 0.01, 0.005, 0.001) for lam in (0.01, 1)]
KINDS = {"vaccination": 50, "isolation": 20}


def ours(**settings):
    problems = [se.load(f"measles-{kind}") for kind in KINDS]
    return np.array([se.solve(p.replace(U=u, lam=lam), **settings).cost for p in problems for u, lam in CASES])


def by_hand(cells, steps):
    """Constant controls on a graded mesh, RK4 within cells; one solver per model, scaled by hand."""
    costs = []
    for kind, horizon in KINDS.items():
        x, w, p, h = casadi.SX.sym("x", 4), casadi.SX.sym("w"), casadi.SX.sym("p", 2), casadi.SX.sym("h")
        s, e, i, u, mu = x[0], x[1], x[2], w * p[0], 0.02 / 365
        if kind == "vaccination":
            rates = [mu - 18 * s * i - (u + mu) * s, 18 * s * i - (1 / 9.49 + mu) * e, e / 9.49 - (1 / 3.65 + mu) * i]
        else:
            rates = [mu - 18 * s * i - mu * s, 0, 18 * s * i - (u + 1 / 3.65 + mu) * i]
        f = casadi.Function("f", [x, w, p], [casadi.vertcat(*rates, (i + p[1] * w**2) / horizon)])
        y = x
        for _ in range(steps):
            a = f(y, w, p)
            b = f(y + h / steps / 2 * a, w, p)
            c = f(y + h / steps / 2 * b, w, p)
            y = y + h / steps / 6 * (a + 2 * b + 2 * c + f(y + h / steps * c, w, p))
        cell = casadi.Function("cell", [x, w, p, h], [y])
        widths = np.diff(horizon * np.linspace(0, 1, cells + 1) ** 3)[None]
        states, controls, start = casadi.SX.sym("X", 3, cells), casadi.SX.sym("W", 1, cells), [0.9, 0, 0.1]
        begins = casadi.vertcat(casadi.horzcat(casadi.DM(start), states[:, :-1]), casadi.SX(1, cells))
        ends = cell.map(cells)(begins, controls, p, widths)
        programme = {
            "x": casadi.veccat(states, controls),
            "p": p,
            "f": casadi.sum2(ends[3, :]),
            "g": casadi.vec(ends[:3, :] - states),
        }
        solver = casadi.nlpsol(
            "s",
            "ipopt",
            programme,
            {
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "ipopt": {"print_level": 0, "sb": "yes"},
            },
        )
        free, simulate = np.full(3 * cells, np.inf), cell.mapaccum(cells)
        for case in CASES:
            guess = simulate([*start, 0], 0, case, widths).full()[:3].T.ravel()
            bounds = {"lbx": np.append(-free, np.zeros(cells)), "ubx": np.append(free, np.ones(cells))}
            result = solver(x0=np.append(guess, np.zeros(cells)), p=case, lbg=0, ubg=0, **bounds)
            costs.append(float(result["f"]) if solver.stats()["success"] else np.nan)
    return np.array(costs)


def afresh():
    """Ours, with its programmes forgotten, so that both sides pay for building theirs."""
    from stochepi.deterministic.programme import forget_programmes

    forget_programmes()
    return ours()


def run():
    exact = ours(tol=1e-7)
    worst = abs(ours() / exact - 1).max()
    us = seconds(afresh)
    meshes = [(cells, steps) for cells in (45, 70, 100, 150, 220, 330) for steps in (2, 4)]
    errors = {}
    for label, accuracy in (("tuned to just 1e-4", 1e-4), ("nearest our accuracy", worst)):
        for mesh in meshes:
            if mesh not in errors:
                errors[mesh] = abs(by_hand(*mesh) / exact - 1).max()
            if errors[mesh] <= accuracy:
                break
        them = seconds(lambda mesh=mesh: by_hand(*mesh), 2, warm=False)
        detail = f"ours {us:.2f} s, worst {worst:.1e}; theirs {them:.2f} s, worst {errors[mesh]:.1e} on {mesh[0]} cells"
        report(f"28 measles plans: CasADi script {label} / ours", them / us, "x", least=1, detail=detail)
