"""The smooth stand-in of a problem, on which gradients are taken. Costs are always reported on the true process.

It is the Euler chain of an ensemble, with three changes:

- Whole people move as their diffusion.
- Thresholds are softened, by `softening.py`.
- A path does not stop at an exit. It carries the chance that it is still alive, which each step multiplies by that
  of a Brownian bridge missing the edge, and it pays in proportion.

The controls are still free names here. Whoever builds a chain from the stages says where they come from.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from stochepi.expressions.expectations import is_condition, split_expectations
from stochepi.expressions.intervals import Interval, interval_of
from stochepi.expressions.path_statistics import Final, FirstTime, Integral, Peak, split_statistics
from stochepi.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    apply,
    at_least,
    at_most,
    fold,
    maximum,
    minimum,
    names_in,
    rebuild,
    substitute,
    total,
    var,
    where,
)
from stochepi.expressions.variables import CLOCK, TIME, internal
from stochepi.io.garbage import collector_paused
from stochepi.montecarlo.process import STEP, Process, normal
from stochepi.montecarlo.schemes.euler import euler_move
from stochepi.montecarlo.stopping import COST, discounted_step, reflected
from stochepi.network.half_counts import with_half_counts
from stochepi.network.softening import Band, Gaps, Softener, add_gaps
from stochepi.system.constraint_kinds import control_limits, expected_limits
from stochepi.system.equations import Equations, Event, vanishes_with
from stochepi.system.objective import Edge, Objective
from stochepi.system.system import System, open_loop
from stochepi.system.whole_people import is_jump_process

STEP_STAGE, END_STAGE, FIRST_EVENT_STAGE = range(3)
ALIVE = internal("alive")
TAIL = internal("tail")  # a constant: how much a risk rises for each width of a band beyond its threshold
_LARGEST_SHOCK = 0.6  # of a compartment, for the standard deviation of one flow in one step
_TINY = 1e-150  # keeps 0/0 out of the bridge, and its square is still a number


@dataclass(frozen=True)
class StandIn:
    """Stages, and the meaning of the rows that they carry. `COST` ends as the cost to minimise, whatever its sign."""

    system: System  # open loop
    objective: Objective
    states: tuple[str, ...]  # those that matter
    sampled: tuple[str, ...]
    stages: tuple[Mapping[str, Expr], ...]
    starts: Mapping[str, float]  # of every carried row but the states
    lags: Mapping[str, str]  # as `Rows` takes them
    normals: tuple[str, ...]
    means: Mapping[str, str]  # the row of each outcome whose mean a constraint reads, and that of its unsoftened twin
    excesses: tuple[Expr, ...]  # of `expected_limits`, in terms of those means and of constants
    bands: tuple[Band, ...]
    bands_read: tuple[frozenset[Band], ...]  # by each excess, among those that are `in_constraint`

    @property
    def carried(self) -> tuple[str, ...]:
        """The states first."""
        return (*self.states, *self.starts)

    @property
    def without_slope(self) -> set[str]:
        """The carried rows that are only watched."""
        return {*self.means.values(), *(row for band in self.bands for row in band.sums)}

    @property
    def alive(self) -> str | None:
        """The row of the chance that a path has not left, if it can."""
        return ALIVE.name if self.objective.exits else None


def applied(control: str) -> str:
    """The row that keeps a control after a step, for a delay to read."""
    return internal(f"applied.{control}").name


@collector_paused()
def stand_in_of(equations: Equations, objective: Objective, sampled: Mapping[str, Interval]) -> StandIn:
    """`sampled` are the constants that differ between paths, and where they lie."""
    return _Builder(equations, objective, sampled).stand_in()


class _Builder:
    """Writes the stages."""

    def __init__(self, equations: Equations, objective: Objective, sampled: Mapping[str, Interval]) -> None:
        outcomes, self.excesses = split_expectations(c.excess for c in expected_limits(objective))
        sides = split_expectations(side for c in expected_limits(objective) for side in (c.small, c.large))[1]
        self.kept_low = names_in(sides[::2])
        self.counted = equations.counted if is_jump_process(equations) else ()
        self.fixed = {*equations.constants, *CLOCK} - objective.decisions.keys()
        statistics, trees = split_statistics(with_half_counts(outcomes, self.counted, self.fixed).values())
        roots = [*objective.costs, *(statistic.operand for statistic in statistics)]
        roots += [limit.excess for limit in control_limits(equations, objective)]
        self.system = system = open_loop(equations).including(*roots)
        roots += [var(name) for name in [*(edge.state for edge in objective.edges), *(lag.name for lag in system.lags)]]
        # Any state may give an unknown value away, though no cost depends on it.
        self.states = tuple(equations.states if sampled else equations.states_needed_by(roots) or equations.states)
        self.statistics = [statistic.of(system.close(statistic.operand)) for statistic in statistics]
        self.objective, self.outcomes = objective, dict(zip(outcomes, trees, strict=True))

        decided = {name: Interval(*ends) for name, ends in objective.decisions.items()}
        self.process = Process(system, self.states, (), {**sampled, **decided}, (), objective)
        varying = {*system.varying, *(s.variable.name for s in statistics), *(sampled if decided else ())}
        ranges = self.process.ranges
        ranges |= {
            s.variable.name: interval_of(s.operand, ranges) for s in self.statistics if isinstance(s, Peak | Final)
        }
        self.softener = Softener(varying, ranges)
        self.sampled = tuple(sampled)
        self.alive = ALIVE if objective.exits else ONE
        self.twins = {name: internal(f"hard.{name}").name for name in outcomes}

    def stand_in(self) -> StandIn:
        system, equations = self.system, self.system.equations
        stages = (self._step(), self._end(), *map(self._event, equations.events))
        starts = {name: 0.0 for stage in stages for name in stage if name not in equations.states}
        starts |= {s.variable.name: -math.inf for s in self.statistics if isinstance(s, Peak)}
        if self.objective.exits:
            starts[ALIVE.name] = 1.0
        return StandIn(
            system=system,
            objective=self.objective,
            states=self.states,
            sampled=self.sampled,
            stages=stages,
            starts=starts,
            lags={lag.variable.name: lag.name if lag.name in self.states else applied(lag.name) for lag in system.lags},
            normals=tuple(normal(k).name for k in range(len(equations.diffusion))),
            means=self.twins,
            excesses=tuple(self.excesses),
            bands=tuple(self.softener.bands.values()),
            bands_read=tuple(map(self._bands_read, self.excesses)),
        )

    def _bands_read(self, excess: Expr) -> frozenset[Band]:
        outcomes = {name: tree for name, tree in self.outcomes.items() if name in excess.names and is_condition(tree)}
        return frozenset(self.softener.soften(outcomes, in_constraint=True)[1])

    def _step(self) -> dict[str, Expr]:
        objective, close = self.objective, self.system.close
        hard = reflected(self.process, objective, euler_move(self.process, self._shock).states)
        hard[COST.name] = close(objective.cost) * objective.sign
        hard |= {statistic.variable.name: statistic.operand for statistic in self.statistics}
        soft, gaps = self._softened(hard)
        moved = {name: soft[name] for name in self.states}

        stage = {**moved, COST.name: COST + self.alive * soft[COST.name] * discounted_step(objective)}
        stage |= self._statistics(soft, STEP)
        stage |= {applied(lag.name): var(lag.name) for lag in self.system.lags if lag.name not in self.states}
        add_gaps(stage, gaps, self.alive * STEP)
        if objective.exits:
            self._leave(stage, moved)
        return stage

    def _softened(self, trees: Mapping[str, Expr]) -> tuple[dict[str, Expr], Gaps]:
        return self.softener.soften(with_half_counts(trees, self.counted, self.fixed))

    def _shock(self, coefficient: Expr, k: int) -> Expr:
        """What Wiener process `k` adds in a step.

        A square root has no bound to its slope, and a few paths that nearly die out would carry the whole gradient.
        So the noise of a flow is kept under the size of each compartment that it moves and stops with.
        """
        equations, deviation = self.system.equations, coefficient * apply("sqrt", STEP)
        if equations.demographic:
            flow = equations.flows[k]
            for name in flow.change:
                if name in self.states and name not in equations.signed and vanishes_with(flow.rate, name):
                    deviation = at_most(deviation, var(name) * _LARGEST_SHOCK)
        return deviation * normal(k)

    def _statistics(self, operands: Mapping[str, Expr], duration: Expr) -> dict[str, Expr]:
        """Their rows, after the present state has lasted so long. `operands` are under the statistics' names."""
        rows = {}
        for statistic in self.statistics:
            so_far, now = statistic.variable, operands[statistic.variable.name]
            if isinstance(statistic, Peak):
                rows[so_far.name] = maximum(so_far, now)
            elif isinstance(statistic, Integral):
                rows[so_far.name] = so_far + now * duration
            elif isinstance(statistic, FirstTime):  # the time for which the condition has not held yet
                has_held = internal(f"has_held.{so_far.name}")
                rows[has_held.name] = maximum(has_held, at_most(now, ONE))
                rows[so_far.name] = so_far + (ONE - rows[has_held.name]) * duration
        return rows

    def _leave(self, stage: dict[str, Expr], moved: Mapping[str, Expr]) -> None:
        """Has the step pay for the share of each path that leaves, and hold its states inside the domain."""
        inside, alive = dict(moved), ALIVE
        for edge in self.objective.exits:
            inside[edge.state] = (minimum if edge.high else maximum)(inside[edge.state], edge.position)
        after = {name: tree for name, tree in stage.items() if name != COST.name} | inside | {TIME.name: TIME + STEP}
        for edge in self.objective.exits:
            staying = alive * self._chance_to_stay(edge, moved[edge.state])
            self._pay(stage, self.objective.exit_cost, alive - staying, {edge.state: edge.position}, after)
            alive = staying
        stage |= {name: where(ALIVE, inside[name], var(name)) for name in self.states}
        stage[ALIVE.name] = alive

    def _chance_to_stay(self, edge: Edge, moved: Expr) -> Expr:
        """1 - exp(-2 d0 d1 / v), from the distances to the edge before and after a step of variance v.

        v is at least the square of the drift's step towards the edge, so that an exit without noise has a slope too.
        The exponential is
        (1 - x/32)**32, which is exactly zero far from the edge.
        """
        equations, close = self.system.equations, self.system.close
        before = at_least(-edge.overshoot, ZERO)
        after = at_least(-substitute(edge.overshoot, {edge.state: moved}), ZERO)
        approach = at_least(close(equations.velocity[edge.state]) * (STEP if edge.high else -STEP), ZERO)
        variance = at_least(close(equations.variance(edge.state)) * STEP, approach * approach)
        nearness = before * after / 16
        rest = ONE - nearness / (at_least(variance, nearness) + _TINY)
        return ONE - apply("**", apply("**", apply("**", rest, 4), 4), 2)

    def _end(self) -> dict[str, Expr]:
        stage: dict[str, Expr] = {}
        self._pay(stage, self.objective.terminal_cost, self.alive, {}, {})
        return stage

    def _pay(
        self, stage: dict[str, Expr], cost: Expr, share: Expr, at_edge: Mapping[str, Expr], after: Mapping[str, Expr]
    ) -> None:
        """Adds a last `cost` and the outcomes, for the `share` of a path that ends with its rows as in `after`."""
        cost = self.system.close(cost) * self.objective.discount_factor * self.objective.sign
        ends = {s.variable.name: s.variable if isinstance(s, FirstTime) else s.at_end() for s in self.statistics}
        hard = {name: substitute(tree, at_edge) for name, tree in (ends | {COST.name: cost}).items()}
        soft, gaps = self._softened(hard)
        soft_outcomes, outcome_gaps = self.softener.soften(self.outcomes, in_constraint=True)
        paid = {name: substitute(self._with_tail(name, tree), soft) for name, tree in soft_outcomes.items()}
        paid[COST.name] = soft[COST.name]
        paid |= {self.twins[name]: substitute(tree, hard) for name, tree in self.outcomes.items()}
        gaps |= {band: substitute(gap, soft) for band, gap in outcome_gaps.items()}
        for row, tree in paid.items():
            stage[row] = stage.get(row, var(row)) + where(share, share * substitute(tree, after), 0)
        add_gaps(stage, {band: substitute(gap, after) for band, gap in gaps.items()}, share)

    def _with_tail(self, name: str, outcome: Expr) -> Expr:
        """A soft condition that goes on getting worse beyond its bands.

        Otherwise a path that is lost anyway feels only its cost. Training then learns to give up, on ever more paths.
        """
        if not is_condition(self.outcomes[name]):
            return outcome
        side, lost = (1, outcome) if name in self.kept_low else (-1, ONE - outcome)
        gaps = self.softener.soften({name: self.outcomes[name]}, in_constraint=True)[1]
        beyond = total(at_least(gap * side / var(band.width), ZERO) for band, gap in gaps.items())
        return outcome + lost * beyond * (TAIL * side)

    def _event(self, event: Event) -> dict[str, Expr]:
        close, floored = self.system.close, self.process.floored
        hard = {name: floored(name, close(tree)) for name, tree in event.assignments.items() if name in self.states}
        soft, gaps = self._softened(hard | {s.variable.name: s.operand for s in self.statistics})
        stage = {name: where(self.alive, soft[name], var(name)) for name in hard} | self._statistics(soft, ZERO)
        add_gaps(stage, gaps, self.alive)
        return stage


def with_controls(stages: Sequence[Mapping[str, Expr]], controls: Mapping[str, Expr]) -> list[dict[str, Expr]]:
    """The stages with a closed formula in place of each control."""
    done = {var(name): tree for name, tree in controls.items()}
    return [{row: fold(tree, rebuild, done) for row, tree in stage.items()} for stage in stages]
