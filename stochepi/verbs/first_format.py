"""Knowing a checkpoint of format 1, which earlier versions wrote, and judging whether its numbers can be kept.

That format holds a hash of the values below, so their order, nesting and spelling are part of it. They include
generated source: code that changes the source must keep a way to match the checkpoints in tests/stored.

The hash leaves out an ODE's outcomes and much of its policy, and knows a distribution by 41 quantiles. A match proves
too little for such runs, so they start again, as do those that would now take another step or report more.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from stochepi.errors import StochepiWarning
from stochepi.expressions.path_statistics import PATH_STATISTICS, PathStatistic
from stochepi.expressions.tree import ZERO, Expr, apply, maximum, total, var, walk, where
from stochepi.expressions.variables import internal
from stochepi.montecarlo.batch import P_TIME
from stochepi.montecarlo.checkpoint import FirstFormat, Identity
from stochepi.montecarlo.extrapolation import Extrapolated
from stochepi.montecarlo.jobs import PILOT_PATHS
from stochepi.montecarlo.program import FinalKey, Incident, Program, statistic_starts
from stochepi.montecarlo.sampling import Sampler, inverse_cdf
from stochepi.montecarlo.schemes.channels import Reversal
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stopping import Payoff
from stochepi.native.code import HEADER, Code
from stochepi.native.source import numbered
from stochepi.system.equations import Equations
from stochepi.system.objective import Edge
from stochepi.verbs.ode_paths import OdePaths
from stochepi.verbs.request import Request, Run

T = TypeVar("T")
Source = Simulator | Extrapolated | OdePaths

_PROBED_SHARES = np.linspace(0.001, 0.999, 41)  # the quantiles that tell one distribution from another
_MARK = internal("").name
_FINAL_NAMES: Mapping[FinalKey, str] = {
    Payoff.COST: f"{_MARK}total",
    Payoff.DURATION: f"{_MARK}duration",
    Incident.LIMITED: f"{_MARK}limited",
    Incident.CUT: f"{_MARK}cut",
    Incident.OUTSIDE: f"{_MARK}outside",
}


def first_format_of_paths(request: Request, run: Run, former: Callable[[], Run], paths: int) -> FirstFormat:
    """For a run of `simulate`. `former` plans it as earlier versions did."""
    then = _quietly(former)
    return FirstFormat([[_sources(then.sources), ("paths", paths)]], _is_same_run(request, run, then))


def first_format_of_statistics(
    request: Request, run: Run, former: Callable[[], Run], paths: int, target_sems: Mapping[str, float]
) -> FirstFormat:
    """For a run of `ensemble`. Its histograms are of no use, but a run of few paths has none.

    An ODE has two identities: its velocities are in the hash if a pilot had been integrated in the writer's process.
    """
    then, settings = _quietly(former), ("statistics", paths, dict(target_sems))
    identities: list[Identity] = [[_sources(then.sources), settings]]
    if isinstance(then.sources[0], OdePaths):
        identities.append([_sources(then.sources, with_velocities=True), settings])
    return FirstFormat(identities, paths <= PILOT_PATHS and _is_same_run(request, run, then))


def first_format_of_costs(
    sources: Sequence[Source], former: Callable[[], Sequence[Source]], paths: int, target_sem: float | None
) -> FirstFormat:
    """For a run of `evaluate` or `compare`. `former` gives its sources as earlier versions did."""
    then = _quietly(former)
    may_have_stopped_early = target_sem is not None  # as those versions did if no rare event had been seen
    usable = then[0].finals == sources[0].finals and not may_have_stopped_early
    return FirstFormat([[_sources(then), paths, target_sem]], usable)


def _quietly(plan: Callable[[], T]) -> T:
    """A plan that is never run has nothing to warn of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StochepiWarning)
        return plan()


def _is_same_run(request: Request, run: Run, then: Run) -> bool:
    only_arrays = all(isinstance(entry.source, np.ndarray) for entry in request.sampler.sampled)
    same_plan = run.dt == then.dt and run.sources[0].finals == then.sources[0].finals
    return request.scheme is not None and only_arrays and same_plan


def _sources(sources: Sequence[Source], with_velocities: bool = False) -> Identity:
    return [_source(source, with_velocities) for source in sources]


def _source(source: Source, with_velocities: bool = False) -> Identity:
    if isinstance(source, Extrapolated):
        return [_source(source.fine), _source(source.coarse)]
    if isinstance(source, OdePaths):
        return _ode_paths(source, with_velocities)
    system = source.program.system
    return [
        _program(source.program),
        dict(system.constants),
        system.equations.text,
        source.inputs[:-1],  # that format knew no networks
        source.operations,
        source.seed,
        _sampler(source.sampler),
    ]


def _program(program: Program) -> Identity:
    frame, process, stepper = program.frame, program.process, program.stepper
    renamed = _statistic_names(process.statistics)
    finals = {_final_name(key): row for key, row in program.finals.items()}
    names = [renamed.get(name, name) for name in frame.rows]
    for name, row in [*program.reported.items(), *finals.items()]:
        if name not in program.system.equations.states:
            names[row] = f"{_MARK}out.{name}"
    reads_time = f"p[{P_TIME}]" in stepper.terms.source or len(program.system.knots) > 1
    return (
        program.scheme.name,
        (dict(numbered(names)), dict(frame.shared), frame.normals, frame.stride),
        {renamed[name]: value for name, value in statistic_starts(process).items()},
        program.carried.stop,
        _former_source(stepper.step),
        _former_source(stepper.terms),
        _former_source(program.observe),
        tuple(map(_former_source, program.events)),
        dict(program.reported),
        finals,
        [frame.rows[integral.variable.name] for integral in process.integrals],
        not reads_time,
        *stepper.more_identity,
    )


def _former_source(code: Code | None) -> str:
    """The source as it was before functions took a table."""
    return code.source.replace(HEADER, "def generated(w, z, p, n):") if code else ""


def _limited_rates(equations: Equations) -> list[Expr]:
    """The trees by which that format's ODE limited the flows out of empty compartments, in declared order."""
    rates = list(equations.rates)
    for name in filter(equations.draining.__contains__, equations.states):
        changes = [flow.change.get(name, 0) for flow in equations.flows]
        inflow = total(rate * change for rate, change in zip(rates, changes, strict=True) if change > 0)
        outflow = total(rate * -change for rate, change in zip(rates, changes, strict=True) if change < 0)
        available = maximum(inflow + equations.drift.get(name, ZERO), 0)
        share = where(apply("<=", var(name), 0) * apply(">", outflow, available), available / outflow, 1)
        rates = [rate * share if change < 0 else rate for rate, change in zip(rates, changes, strict=True)]
    return rates


def _ode_paths(source: OdePaths, with_velocities: bool) -> Identity:
    system, equations, table = source.system, source.system.equations, source.system.table
    if with_velocities:
        system = system.including(*equations.velocity_at(_limited_rates(equations)).values())
    renamed = _statistic_names(source.statistics)
    nodes = walk(*system.closed.values(), *source.outcomes.values())
    functions = {kind: name for name, kind in PATH_STATISTICS.items()}
    return [
        equations.text,
        dict(system.constants),
        [repr([(node.op, renamed.get(node.name, node.name), node.value) for node in nodes])],
        [functions[type(statistic)] for statistic in source.statistics],
        [table.times, table.values] if table else None,
        source.end,
        source.times,
        _sampler(source.sampler),
        source.seed,
    ]


def _sampler(sampler: Sampler) -> Identity:
    identity: list[Identity] = []
    for entry in sampler.sampled:
        source = entry.source
        identity.append(
            (entry.constant, source if isinstance(source, np.ndarray) else inverse_cdf(source, _PROBED_SHARES))
        )
    return identity


def _statistic_names(statistics: Sequence[PathStatistic]) -> dict[str, str]:
    return {statistic.variable.name: f"{_MARK}whole{k}" for k, statistic in enumerate(statistics)}


def _final_name(key: FinalKey) -> str:
    if isinstance(key, Edge):
        return f"{_MARK}exit.{key.name}"
    if isinstance(key, Reversal):
        return key.variable.name
    return key if isinstance(key, str) else _FINAL_NAMES[key]
