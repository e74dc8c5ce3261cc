"""From the texts of a problem's constraints to one `Constraint` for each comparison and label."""

from collections.abc import Collection, Iterable, Iterator

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.expectations import EXPECTATIONS, is_condition, split_expectations
from stochepi.expressions.path_statistics import split_statistics
from stochepi.expressions.printing import text_of
from stochepi.expressions.scope import Scope
from stochepi.expressions.subscripts import located
from stochepi.expressions.tokens import compared_sides
from stochepi.expressions.tree import COMPARISONS, Expr, walk
from stochepi.expressions.variables import label_of
from stochepi.model.parse_model import open_indices
from stochepi.system.equations import Equations
from stochepi.system.objective import Constraint

_FUNCTIONS = ("integral", "final", "peak", "first_time", *EXPECTATIONS)
_PERCENT = 100


def parse_constraints(equations: Equations, texts: Iterable[str], decisions: Collection[str]) -> tuple[Constraint, ...]:
    """Those of each line, for each label of any index that it leaves open."""
    scope, constraints = equations.scope, []
    fixed = equations.constants.keys() - decisions
    for text in texts:
        place = f'constraint "{checks.shorten(text)}"'
        formula, sides = scope.formula(text, place, _FUNCTIONS), compared_sides(text)
        for binding in scope.bindings(open_indices(formula), place):
            own_place = located(place, binding)
            for constraint in _chain(scope, formula.at(binding), located(text, binding), sides, own_place):
                _check_limit_of_probability(equations, constraint, fixed, own_place)
                constraints.append(constraint)
    return tuple(constraints)


def _chain(scope: Scope, tree: Expr, text: str, sides: list[str], place: str) -> Iterator[Constraint]:
    """One constraint for each link of a chain such as "0 <= I <= cap", whose `sides` are as written."""
    links = _links(tree, place)
    for k, link in enumerate(links, 1):
        _check_expectations(scope, link, place)
        statistics, (outside,) = split_statistics([link])
        along_path = not outside.names.isdisjoint(scope.moving)
        if statistics and along_path:
            raise ModelError(f"{place}: mixes a moment with the whole path. Put each state in final().")
        order = -1 if link.op in (">", ">=") else 1
        small, large = link.args[::order]
        written = tuple(sides[k - 1 : k + 1][::order]) if len(sides) == len(links) + 1 else ()
        name = text if len(links) == 1 else f"{text} (part {k})"
        yield Constraint(name, small, large, link.op == "==", along_path, written)


def _links(tree: Expr, place: str) -> list[Expr]:
    """The comparisons whose product is `tree`."""
    if tree.op == "*":
        return _links(tree.args[0], place) + _links(tree.args[1], place)
    if tree.op == "probability":
        raise ModelError(f'{place}: give the probability a limit, as in "probability(...) <= 0.05".')
    if tree.op not in COMPARISONS or tree.op == "!=":
        raise ModelError(f'{place}: write a comparison of things that can vary, such as "I <= 0.1".')
    return [tree]


def _check_expectations(scope: Scope, link: Expr, place: str) -> None:
    """Each mean and probability must be of one number per path, and all around them the same for every path."""
    expectations = [node for node in walk(link) if node.op in EXPECTATIONS]
    for node in expectations:
        _, (outside,) = split_statistics(node.args)
        for name in sorted(outside.names & scope.moving):
            x = label_of(name)
            raise ModelError(
                f"{place}: {x} changes along a path, and {node.op}() needs one value from each. Write peak({x}) for "
                f"its highest, final({x}) for its last, or use integral() or first_time()."
            )
        if node.op == "probability" and not is_condition(node.args[0]):
            raise ModelError(
                f"{place}: probability() needs a condition, as in probability(peak(I) > 0.1). Join conditions with * "
                "for all of them, or with max() for any. For the average of a number, use mean()."
            )
    if expectations:
        statistics, (outside,) = split_statistics(split_expectations([link])[1])
        if statistics or not outside.names.isdisjoint(scope.moving):
            raise ModelError(
                f"{place}: mixes {expectations[0].op}(), which is taken over all paths, with a value on one of them. "
                "Put that inside a mean() too, as in mean(final(I))."
            )


def _check_limit_of_probability(equations: Equations, constraint: Constraint, fixed: set[str], place: str) -> None:
    for side, limit in ((constraint.small, constraint.large), (constraint.large, constraint.small)):
        is_number = limit.names <= fixed and not split_expectations([limit])[0]
        if side.op == "probability" and is_number and not 0 <= (value := equations.value(limit)) <= 1:
            is_percent = 1 < value <= _PERCENT
            advice = f"For {value:g} %, write {value / _PERCENT:g}." if is_percent else "Give a limit between those."
            shown = f"{value:g}" if limit.op == "num" else f"{checks.shorten(text_of(limit))} = {value:g}"
            raise ModelError(f"{place}: a probability lies between 0 and 1, and its limit is {shown}. {advice}")
