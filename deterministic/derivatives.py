"""The derivatives of a large programme, built a piece at a time.

Nothing can stop CasADi while it differentiates, and over a whole fine mesh that takes half a minute. The cost is a
sum and the constraints are a stack, so IPOPT's gradient, Jacobian and Hessian can be put together from those of parts.
"""

import functools
import operator
from collections.abc import Iterable

import casadi

from stochepi.io.interrupts import check_cancelled

_PIECE_NODES = 100_000  # of an expression graph: so many are differentiated in under a second
_MOST_PIECES = 16  # each piece also pays for all the unknowns, so that many would cost more than the whole


def derivatives_in_pieces(x: casadi.SX, p: casadi.SX, terms: casadi.SX, g: casadi.SX) -> dict[str, casadi.Function]:
    """The options that give `nlpsol` the derivatives for a cost that is the sum of `terms`; none if it is small."""
    count = min(casadi.n_nodes(casadi.vertcat(terms, g)) // _PIECE_NODES, _MOST_PIECES, g.numel(), terms.numel())
    if count < 2:
        return {}
    point = [casadi.MX.sym("x", x.numel()), casadi.MX.sym("p", p.numel())]
    weight, multipliers = casadi.MX.sym("lam_f"), casadi.MX.sym("lam_g", g.numel())
    pieces = []
    for k in range(count):
        summed, rows = (slice(k * v.numel() // count, (k + 1) * v.numel() // count) for v in (terms, g))
        gradient, jacobian, hessian = _differentiated(x, p, casadi.sum1(terms[summed]), g[rows])
        pieces.append((*gradient(*point), *jacobian(*point), hessian(*point, weight, multipliers[rows])))
    costs, gradients, values, jacobians, hessians = zip(*pieces, strict=True)
    return {
        "grad_f": casadi.Function("nlp_grad_f", point, [_total(costs), casadi.densify(_total(gradients))]),
        "jac_g": casadi.Function("nlp_jac_g", point, [casadi.vertcat(*values), casadi.vertcat(*jacobians)]),
        "hess_lag": casadi.Function("nlp_hess_l", [*point, weight, multipliers], [_total(hessians)]),
    }


def _differentiated(x: casadi.SX, p: casadi.SX, cost: casadi.SX, g: casadi.SX) -> list[casadi.Function]:
    """Three functions: the cost and its gradient; `g` and its Jacobian; the upper half of the Lagrangian's Hessian."""
    weight, multipliers = casadi.SX.sym("lam_f"), casadi.SX.sym("lam_g", g.numel())
    check_cancelled()
    gradient = casadi.Function("gradient", [x, p], [cost, casadi.gradient(cost, x)])
    check_cancelled()
    jacobian = casadi.Function("jacobian", [x, p], [g, casadi.jacobian(g, x)])
    check_cancelled()
    second, _ = casadi.hessian(weight * cost + casadi.dot(multipliers, g), x)
    check_cancelled()
    return [gradient, jacobian, casadi.Function("hessian", [x, p, weight, multipliers], [casadi.triu(second)])]


def _total(parts: Iterable[casadi.MX]) -> casadi.MX:
    return functools.reduce(operator.add, parts)
