"""From a system and a scheme to the rows of a block, and to the generated functions that work on them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

from stochepi.expressions.intervals import Interval
from stochepi.expressions.path_statistics import Extreme, Integral, PathStatistic, split_statistics
from stochepi.expressions.tree import ZERO, Expr, apply, fold, names_in, rebuild, var
from stochepi.expressions.variables import PHASE, TIME, internal
from stochepi.frozen import FrozenDict
from stochepi.io.garbage import collector_paused
from stochepi.montecarlo.between_steps import STEP_COUNT
from stochepi.montecarlo.looks import Looks, build_looks, conditions_of
from stochepi.montecarlo.negative_rates import Onset, onset_finals, watching
from stochepi.montecarlo.process import CUT, LIMITED, STEP, Process, normal
from stochepi.montecarlo.rounding import UNIFORM, rounded_results
from stochepi.montecarlo.schemes import check_taken
from stochepi.montecarlo.schemes.channels import Reversal, reversals
from stochepi.montecarlo.schemes.interface import Scheme, Stepper
from stochepi.montecarlo.stopping import (
    COST,
    END,
    EXIT,
    Payoff,
    including_costs,
    payoffs,
    stopped_at_once,
    while_running,
)
from stochepi.native.code import Code
from stochepi.native.inputs import FIRST_STATE, INPUT_ROWS, OUTSIDE
from stochepi.native.source import Frame, numbered
from stochepi.system.equations import Event
from stochepi.system.objective import Edge, Objective
from stochepi.system.policy import states_read
from stochepi.system.system import System


class Incident(Enum):
    """Something that may have happened to a path. Results give the share of paths under this name."""

    LIMITED = "limited_share"  # a flow ran out of its source
    CUT = "cut_share"  # a state was cut off at zero
    OUTSIDE = "outside_share"  # it left the policy's table, or the states that its network was trained on


# What names a number that each path ends with: a user's outcome, a payoff, whether it left by an edge, an incident,
# or whether a flow ran backwards, and from when.
FinalKey = str | Payoff | Edge | Incident | Reversal | Onset
_TRACES = {Incident.LIMITED: LIMITED, Incident.CUT: CUT, Incident.OUTSIDE: OUTSIDE}


@dataclass(frozen=True)
class Program:
    """Generated source, and the rows that it reads and writes."""

    process: Process
    scheme: Scheme
    frame: Frame
    carried: slice  # the rows of the states and of the sums beside them, which must stay finite
    starts: Mapping[str, float]  # of the statistics and the scheme's scratch
    stepper: Stepper
    events: tuple[Code, ...]
    looks: Looks | None  # for triggers
    observe: Code  # fills the rows of `reported` and `finals`
    reported: Mapping[str, int]  # the row of each variable that is recorded over time
    finals: Mapping[FinalKey, int]  # the row of each number per path

    @property
    def system(self) -> System:
        """The system, with all that the program evaluates."""
        return self.process.system

    @property
    def codes(self) -> list[Code | None]:
        """All its generated code."""
        return [*self.stepper.codes, *self.events, self.observe, *(self.looks.codes if self.looks else ())]

    def recording(self, names: Iterable[str]) -> "Program":
        """The same code, which records these rows in place of its own, to the end even if all paths have left."""
        # Told of no objective, a simulator never stops early. The steps of the paths that have left still hold them.
        process = dataclasses.replace(self.process, objective=None)
        return dataclasses.replace(self, process=process, reported={name: self.frame.rows[name] for name in names})


@collector_paused()
def build_program(
    system: System,
    scheme: Scheme,
    outcomes: Mapping[str, Expr],
    objective: Objective | None = None,
    sampled: Mapping[str, Interval] | None = None,
    watched: Sequence[Reversal] = (),
) -> Program:
    """With an `objective`, the program gives its cost; without, it records the model's variables.

    It also gives the times at which the `watched` flows turn negative.
    """
    statistics, outcome_trees = split_statistics(outcomes.values())
    process = _process(system, scheme, statistics, objective, FrozenDict(sampled or {}))
    process = watching(process, scheme, watched)
    system, states = process.system, process.system.equations.states
    check_taken(scheme, system)

    reported = {} if objective else system.reported
    finals = _finals(process, dict(zip(outcomes, outcome_trees, strict=True)))
    scratch = {variable.name: value for variable, value in scheme.scratch(process).items()}
    if process.whole and system.equations.events:
        scratch[UNIFORM.name] = 0.0
    if conditions := conditions_of(process, stepwise=scheme.needs_dt):
        scratch |= {variable.name: 0.0 for variable in conditions.variables}
    for reversal in reversals(process) if scheme.reverses_flows else ():
        finals[reversal] = reversal.variable if reversal.variable.name in scratch else ZERO
    finals.update(onset_finals(process, scheme, watched).items())
    # A state is read from its own row. Anything else is first computed into a row of its own.
    computed = {key: tree for key, tree in [*reported.items(), *finals.items()] if key not in states}
    outputs = {key: internal(f"output{k}").name for k, key in enumerate(computed)}

    carried = [*states, *(variable.name for variable in (LIMITED, CUT, COST, EXIT, END))]
    starts = statistic_starts(process)
    frame = Frame(
        rows=numbered([*INPUT_ROWS, *carried, *starts, *process.sampled, *system.inputs, *scratch, *outputs.values()]),
        shared=numbered([TIME.name, PHASE.name, STEP.name, *system.constants]),
        normals=tuple(normal(k).name for k in range(len(system.equations.diffusion))),
        looped=system.equations.is_large,
    )
    return Program(
        process=process,
        scheme=scheme,
        frame=frame,
        carried=slice(FIRST_STATE, FIRST_STATE + len(carried)),
        starts=starts | scratch,
        stepper=scheme.stepper(process, frame),
        events=tuple(frame.source(_assignments_of(event, process)) for event in system.equations.events),
        looks=build_looks(conditions, process, frame) if conditions else None,
        observe=frame.source({outputs[key]: tree for key, tree in computed.items()}),
        reported={name: frame.rows[outputs.get(name, name)] for name in reported},
        finals={key: frame.rows[outputs[key]] for key in finals},
    )


def statistic_starts(process: Process) -> dict[str, float]:
    """The initial value of each statistic that needs a row."""
    starts = {}
    for statistic in process.statistics:
        if isinstance(statistic, Extreme):
            starts[statistic.variable.name] = statistic.initial
        elif isinstance(statistic, Integral):
            starts[statistic.variable.name] = 0.0
    return starts


def _process(
    system: System,
    scheme: Scheme,
    statistics: Sequence[PathStatistic],
    objective: Objective | None,
    sampled: Mapping[str, Interval],
) -> Process:
    operands = [statistic.operand for statistic in statistics]
    system = system.including(*operands, place="outcomes")
    states = list(system.equations.states)
    if objective:
        system = including_costs(system, objective)
        states = _states_that_matter(system, objective, operands)
    system = system.including(*scheme.derived_expressions(system.equations))
    closed = tuple(statistic.of(system.close(statistic.operand)) for statistic in statistics)
    if STEP_COUNT.variable.name in names_in(operands):
        closed += (STEP_COUNT,)
    whole = system.equations.counted if scheme.counts_individuals else ()
    return Process(system, tuple(states), whole, sampled, closed, objective)


def _states_that_matter(system: System, objective: Objective, operands: Sequence[Expr]) -> list[str]:
    """As on an HJB grid, states that nothing depends on are dropped, so an empty one holds back no noise."""
    read = [edge.state for edge in objective.edges] + [lag.name for lag in system.lags]
    if system.table:
        read += states_read(system.table)
    return system.equations.states_needed_by([*objective.costs, *operands, *system.rules.values(), *map(var, read)])


def _finals(process: Process, outcomes: Mapping[str, Expr]) -> dict[FinalKey, Expr]:
    """The numbers that each path ends with: the outcomes, then the payoffs, then the incidents."""
    at_end = {statistic.variable: statistic.at_end() for statistic in process.statistics}
    finals: dict[FinalKey, Expr] = {name: fold(tree, rebuild, at_end) for name, tree in outcomes.items()}
    if process.objective:
        finals.update(payoffs(process.system, process.objective).items())
    for incident, trace in _TRACES.items():
        finals[incident] = apply(">", trace, 0)
    return finals


def _assignments_of(event: Event, process: Process) -> dict[str, Expr]:
    results = {name: process.floored(name, process.system.close(tree)) for name, tree in event.assignments.items()}
    if process.whole:
        results = rounded_results(results, process.whole)
    if process.whole and process.objective:
        return stopped_at_once(process, process.objective, results) | process.updated_extremes()
    return while_running(results) | process.updated_extremes()
