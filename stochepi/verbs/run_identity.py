"""What identifies a run in a checkpoint of format 1.

That format holds a hash of the values below, so their order, nesting and spelling are part of it. They include
generated source: code that changes the source must keep a way to match the checkpoints in tests/stored.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from stochepi.expressions.path_statistics import PATH_STATISTICS, PathStatistic
from stochepi.expressions.tree import walk
from stochepi.expressions.variables import internal
from stochepi.montecarlo.batch import P_TIME
from stochepi.montecarlo.checkpoint import Identity
from stochepi.montecarlo.extrapolation import Extrapolated
from stochepi.montecarlo.jobs import PILOT_PATHS
from stochepi.montecarlo.program import FinalKey, Incident, Program, statistic_starts
from stochepi.montecarlo.sampling import Sampler, inverse_cdf
from stochepi.montecarlo.schemes.channels import Reversal
from stochepi.montecarlo.simulator import Simulator
from stochepi.montecarlo.stopping import Payoff
from stochepi.native.source import numbered
from stochepi.system.objective import Edge
from stochepi.verbs.ode_paths import OdePaths

_PROBED_SHARES = np.linspace(0.001, 0.999, 41)  # the quantiles that tell one distribution from another
_MARK = internal("").name
_FINAL_NAMES: Mapping[FinalKey, str] = {
    Payoff.COST: f"{_MARK}total",
    Payoff.DURATION: f"{_MARK}duration",
    Incident.LIMITED: f"{_MARK}limited",
    Incident.CUT: f"{_MARK}cut",
    Incident.OUTSIDE: f"{_MARK}outside",
}


def identities_of_paths(sources: Sequence[Simulator | OdePaths], paths: int) -> list[Identity]:
    """Those of a run of `simulate`."""
    return [[[_source(source) for source in sources], ("paths", paths)]]


def identities_of_statistics(
    sources: Sequence[Simulator | OdePaths], paths: int, target_sems: Mapping[str, float]
) -> list[Identity]:
    """Those of a run of `ensemble`.

    An ODE has two: its velocities are in the hash if a pilot had been integrated in the writer's own process.
    """
    settings = ("statistics", paths, dict(target_sems))
    plain: Identity = [[_source(source) for source in sources], settings]
    if paths <= PILOT_PATHS or not isinstance(sources[0], OdePaths):
        return [plain]
    piloted: Identity = [[_source(source, with_velocities=True) for source in sources], settings]
    return [piloted, plain]


def identities_of_costs(
    sources: Sequence[Simulator | Extrapolated], paths: int, target_sem: float | None
) -> list[Identity]:
    """Those of a run of `evaluate` or `compare`."""
    return [[[_source(source) for source in sources], paths, target_sem]]


def _source(source: Simulator | Extrapolated | OdePaths, with_velocities: bool = False) -> Identity:
    if isinstance(source, Extrapolated):
        return [_source(source.fine), _source(source.coarse)]
    if isinstance(source, OdePaths):
        return _ode_paths(source, with_velocities)
    system = source.program.system
    return [
        _program(source.program),
        dict(system.constants),
        system.equations.text,
        source.inputs,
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
    reads_time = f"p[{P_TIME}]" in stepper.terms or len(program.system.knots) > 1
    return (
        program.scheme.name,
        (dict(numbered(names)), dict(frame.shared), frame.normals, frame.stride),
        {renamed[name]: value for name, value in statistic_starts(process).items()},
        program.carried.stop,
        stepper.step,
        stepper.terms,
        program.observe,
        program.events,
        dict(program.reported),
        finals,
        [frame.rows[integral.variable.name] for integral in process.integrals],
        not reads_time,
        *stepper.more_identity,
    )


def _ode_paths(source: OdePaths, with_velocities: bool) -> Identity:
    system, equations, table = source.system, source.system.equations, source.system.table
    if with_velocities:
        system = system.including(*equations.velocity_at(equations.limited_rates).values())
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
