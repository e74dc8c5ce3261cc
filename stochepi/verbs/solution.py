"""The answer of `solve`."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stochepi import checks
from stochepi.errors import ModelError, SolveError, warn
from stochepi.io.files import PathLike, write_file
from stochepi.model.model import equations_of
from stochepi.model.problem import Problem, objective_of
from stochepi.numerics.arrays import Array, float_if_scalar
from stochepi.numerics.axes import interpolate
from stochepi.system.labelled_arrays import ByName
from stochepi.system.network_policy import trained_of
from stochepi.system.policy import AT_THE_START, Policy, is_plan, table_point, table_positions, vocabulary_of
from stochepi.verbs.attributes import FORMAT_VERSION
from stochepi.verbs.evaluation import Evaluation, evaluate
from stochepi.verbs.kept_samples import KeptSample, kept_sample, same_samples
from stochepi.verbs.methods import METHODS, Gives, methods_giving
from stochepi.verbs.sampled_problems import sampled_problem
from stochepi.verbs.solution_file import read_solution, solution_bytes
from stochepi.verbs.varied import Sample

if TYPE_CHECKING:
    from stochepi.pde.reduction import ReducedProblem

_CHECK_PATHS = 50_000  # enough to confirm a typical cost to half a per cent, in about a second
_BOUND = "_bound"  # in a solution's own dict, once it was searched for: the number, or why there is none
_BOUND_ATTRIBUTE, _REASON_ATTRIBUTE = "lower_bound", "no_bound_reason"  # the same in a file
_ON_EDGE = 1e-9  # of an axis's length: a state this near the grid is on it


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An optimal policy or plan.

    Attributes:
        problem: what was solved.
        policy: the controls, as `policy(S=80, I=20)["Y"]` or `policy(t=5)["u"]`.
        data: from HJB, `value` and each control over the grid; for a plan, each state, control and
            observable over time, with `costate_` variables from the sweep methods. For a network or a rule, the
            mean of each over time, with `I.low` and `I.high` around 90 % of the paths. Groups are the last dimensions.
    """

    problem: Problem
    policy: Policy
    data: xr.Dataset
    _sample: KeptSample | None = field(default=None, kw_only=True)

    @property
    def attrs(self) -> Mapping[str, Any]:
        """The model, settings and version."""
        return self.data.attrs

    @property
    def cost(self) -> float:
        """The optimal cost from the initial state. For a plan it comes from the independent fine integration."""
        return float(self.attrs["cost"])

    @property
    def error(self) -> float:
        """An estimate of the absolute error of `cost`."""
        return float(self.attrs["error"])

    @property
    def converged(self) -> bool:
        """Whether `tol` was met; with `grid` and no `tol`, whether the iteration on that grid converged."""
        return bool(self.attrs["converged"])

    @property
    def method(self) -> str:
        """The method that was used."""
        return str(self.attrs["method"])

    @property
    def decisions(self) -> dict[str, Any]:
        """The parameters that the solver chose; a grouped one is a DataArray."""
        chosen, families = dict(self.policy.decisions), vocabulary_of(self.policy).families
        return ByName(families, list(chosen), np.array(list(chosen.values())), ()) if families else chosen

    @property
    def shadow_prices(self) -> dict[str, float]:
        """By how much the cost improves per unit that each constraint is loosened (an equation's right side raised)."""
        return self._table("shadow_prices")

    @property
    def violations(self) -> dict[str, float]:
        """By how much fine integration finds each constraint broken at its worst; 0 if it holds."""
        return self._table("violations")

    @property
    def costates(self) -> xr.Dataset:
        """From "pontryagin" and "penalty": the slope of the remaining cost in each state, over time."""
        names = {f"costate_{name}": name for name in self.problem.model.states}
        if not all(name in self.data for name in names):
            raise SolveError(f'costates: method="{self.method}" gives none. Use {methods_giving(Gives.COSTATES)}.')
        return self.data[list(names)].rename(names)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The range of each state on the HJB grid, or of each that a network reads and met in training."""
        if trained := trained_of(self.policy):
            ranges = zip(trained.seen.low.tolist(), trained.seen.high.tolist(), strict=True)
            return dict(zip(trained.network.features.states, ranges, strict=True))
        return {axis.name: (axis.low, axis.high) for axis in self.policy.axes}

    @functools.cached_property
    def check(self) -> Evaluation:
        """The policy's cost by simulation, with the edges that end the process and its mean duration.

        It is computed on first use, from 50,000 paths with seed 1, over the `sample` of the solve if it had one.
        """
        return evaluate(self.problem, self.policy, paths=_CHECK_PATHS, seed=1, sample=self._sample)

    @property
    def lower_bound(self) -> float | None:
        """What no policy's cost is below (or above, with `maximize`); None if there is a `no_bound_reason`.

        It is computed on first use, which takes from seconds to a minute or two, and is then kept.
        """
        return find_bound(self, None)

    @property
    def no_bound_reason(self) -> str | None:
        """Why `lower_bound` is None. Reading this computes nothing, so the search may yet add a reason."""
        from stochepi.verbs.bound_reasons import obstacle_to_bound

        if (found := vars(self).get(_BOUND)) is not None:
            return found if isinstance(found, str) else None
        if not is_feedback(self):
            return f'method="{self.method}" gives a plan, and the bound is for feedback.'
        problem, _ = sampled_problem(self.problem, self._sample)
        return obstacle_to_bound(equations_of(problem.model), objective_of(problem), bool(self._sample))

    def value(self, t: Any = AT_THE_START, **state: ArrayLike) -> Any:
        """The optimal cost from any state of the grid, for numbers or arrays. Beyond the grid it is refused.

        The arguments are those of a policy, and `t` is the model's first time unless it is given.
        """
        from stochepi.verbs.possible_states import check_possible

        if not self.policy.axes:
            if is_plan(self.policy):
                gives, way = "a plan from one state only", ""
            else:
                gives, way = "the cost from the initial state only", ", or evaluate() its policy from another state"
            raise SolveError(
                f'value: method="{self.method}" gives {gives}. Use .cost, or method={methods_giving(Gives.VALUE)}{way}.'
            )
        moment, point = table_point(self.policy, t, state, "value")
        clock = equations_of(self.problem.model).clock
        if clock.origin and len(self.policy.times) > 1 and (moment < clock.origin).any():
            raise ModelError(f"value: the problem was solved from {clock.shown(0.0)} on. Ask at that time or later.")
        for axis in self.policy.axes:
            x, slack = point[axis.name], _ON_EDGE * (axis.high - axis.low)
            if (x < axis.low - slack).any() or (x > axis.high + slack).any():
                raise ModelError(
                    f"value: {axis.name} is outside the grid, ({axis.low:g}, {axis.high:g}). Widen the domain."
                )
        check_possible(self._reduced, point, "value")
        return float_if_scalar(interpolate(self._values, table_positions(self.policy, moment, point)))

    @functools.cached_property
    def _reduced(self) -> "ReducedProblem":
        from stochepi.verbs.possible_states import reduction_for

        return reduction_for(self.problem, self.policy.axes)

    @functools.cached_property
    def _values(self) -> Array:
        from stochepi.verbs.possible_states import filled

        values = self.data["value"].values.reshape(1, *self.policy.values.shape[1:])
        return np.asarray(filled(values, np.isnan(values[0, 0]))[0])

    def __getstate__(self) -> dict[str, object]:
        """Without what is cached for `value`, which a later release may hold otherwise."""
        return {name: value for name, value in vars(self).items() if name not in ("_reduced", "_values")}

    def save(self, path: PathLike) -> None:
        """Writes a NetCDF file, with checksums, that `open_solution` reads back, and xarray too."""
        data, found = self.data, vars(self).get(_BOUND)
        if found is not None:
            data = data.assign_attrs({_REASON_ATTRIBUTE if isinstance(found, str) else _BOUND_ATTRIBUTE: found})
        write_file(path, solution_bytes(self.policy, data, self._sample, path))

    def to_csv(self, path: PathLike, nodes: int | None = None) -> None:
        """Writes `data` as a look-up table, with a row per node or time; `nodes` thins each axis to so many."""
        from stochepi.io.csv_export import csv_bytes

        write_file(path, csv_bytes(thinned(self, checks.count(nodes, "nodes") if nodes else None)))

    def _table(self, name: str) -> dict[str, float]:
        return dict(json.loads(self.attrs.get(name, "{}")))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Solution)
            and self.policy == other.policy
            and self.data.identical(other.data)
            and same_samples(self._sample or {}, other._sample or {})
        )

    def __repr__(self) -> str:
        words = f"cost {self.cost:.7g} ± {self.error:.2g}{'' if self.converged else ', tol not met'}"
        if isinstance(vars(self).get(_BOUND), float):
            words += ", optimum in [{:.7g}, {:.7g}]".format(*bracket_of(self))
        return f"<Solution by {self.method}: {words}>"


def find_bound(solution: Solution, workers: int | None) -> float | None:
    """Its `lower_bound`, on so many threads if it is not known yet."""
    if solution.no_bound_reason:
        return None
    if _BOUND not in vars(solution):
        vars(solution)[_BOUND] = found = _bound_or_reason(solution, workers)
        if isinstance(found, float) and contradicts_bound(solution):
            warn(
                f"The cost by {solution.method}, {solution.cost:.7g} ± {solution.error:.2g}, is better than any policy "
                f"can reach, which is {found:.7g}. Solve again with a smaller tol, or a wider domain."
            )
    found = vars(solution)[_BOUND]
    return found if isinstance(found, float) else None


def _bound_or_reason(solution: Solution, workers: int | None) -> float | str:
    from stochepi.network.relaxation import NoBoundError
    from stochepi.verbs.bounding import bound_near

    problem, seed = solution.problem, int(solution.attrs.get("seed", 1))
    try:
        bound = bound_near(
            problem,
            solution.policy,
            sample=sample_in(solution),
            prices=solution.shadow_prices,
            seed=seed,
            workers=workers,
        )
    except NoBoundError as error:
        return str(error)
    # A cost that was simulated may fall just beyond a tight bound. HJB's is left apart from it, as a check.
    is_within_error = Gives.VALUE not in METHODS[solution.method].gives and abs(bound - solution.cost) <= solution.error
    return float((max if problem.maximize else min)(bound, solution.cost) if is_within_error else bound)


def bracket_of(solution: Solution) -> tuple[float, float]:
    """The two numbers between which the optimum lies, for a solution whose bound is known."""
    bound, cost, error = vars(solution)[_BOUND], solution.cost, solution.error
    return (cost - error, bound) if solution.problem.maximize else (bound, cost + error)


def contradicts_bound(solution: Solution) -> bool:
    """Whether its cost is beyond its known bound by more than its error. The bound allows for its own."""
    low, high = bracket_of(solution)
    return low > high


def solution_of(problem: Problem, policy: Policy, data: xr.Dataset, sample: Sample | None) -> Solution:
    """A method's answer, which keeps the `sample` that it was solved for."""
    if kept := kept_sample(problem.model, sample):
        return Solution(problem, policy, data.assign_attrs(format_version=FORMAT_VERSION), _sample=kept)
    return Solution(problem, policy, data)


def sample_in(solution: Solution) -> KeptSample | None:
    """That of its solve. A function, since every attribute of `Solution` is a promise to users."""
    return solution._sample  # noqa: SLF001 (this module's own class)


def is_feedback(solution: Solution) -> bool:
    """Whether its method gives a policy of the state, and not a plan."""
    return Gives.FEEDBACK in METHODS[solution.method].gives


def has_bands(solution: Solution) -> bool:
    """Whether its data are means and bands over time, as those of a network or a rule are."""
    return is_feedback(solution) and Gives.VALUE not in METHODS[solution.method].gives


def thinned(solution: Solution, nodes: int | None) -> xr.Dataset:
    """Its data with at most so many nodes of each axis and of time, spread evenly. Groups stay whole."""
    groups = {dim for family in equations_of(solution.problem.model).families.values() for dim in family.dims}
    keep = {}
    for dimension, size in solution.data.sizes.items():
        if dimension not in groups:
            spread = np.linspace(0, size - 1, min(size, nodes or size))
            keep[dimension] = np.unique(spread.round().astype(int))
    return solution.data.isel(keep)


def open_solution(path: PathLike) -> Solution:
    """Reads what `Solution.save` wrote. A damaged file is a `DataError`."""
    problem, policy, data, sample = read_solution(path)
    solution = Solution(problem, policy, data, _sample=sample)
    for name, kind in ((_BOUND_ATTRIBUTE, float), (_REASON_ATTRIBUTE, str)):
        if name in data.attrs:
            vars(solution)[_BOUND] = kind(data.attrs.pop(name))
    return solution
