"""A model's equations as a notebook shows them."""

from stochepi.expressions.symbolic import latex
from stochepi.expressions.tree import var
from stochepi.system.equations import Equations


def typeset(equations: Equations) -> str:
    """The stochastic differential equations, one row per state."""
    rows = []
    for name, velocity in equations.velocity.items():
        terms = [rf"\left({latex(velocity)}\right) dt"]
        for k, coefficients in enumerate(equations.diffusion, 1):
            if name in coefficients:
                terms.append(rf"\left({latex(coefficients[name])}\right) dW_{{{k}}}")
        rows.append(f"d{latex(var(name))} &= {' + '.join(terms)}")
    return "$$\\begin{aligned}" + r" \\ ".join(rows) + "\\end{aligned}$$"
