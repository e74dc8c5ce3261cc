"""From a system and a scheme to the generated functions that the kernels call."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from stochepi.expressions.tree import PHASE, TIME, ZERO, Expr, apply, names_in, substitute, var, where
from stochepi.model.problem import Goal
from stochepi.montecarlo import gillespie, sri2
from stochepi.montecarlo.euler import STEP, Move, euler, floored
from stochepi.montecarlo.milstein import milstein
from stochepi.montecarlo.stopping import COST, END, EXIT, RUNNING, settlement, stopped
from stochepi.native.inputs import INPUT_ROWS
from stochepi.native.source import Frame, numbered
from stochepi.system.system import System, split_aggregates

SCHEMES = {"euler": euler, "milstein": milstein, "sri2": sri2.accept, "gillespie": None}
NOTES = ("@limited", "@cut", "@outside")  # whether a path met a flow's limit, zero, or the policy's edge
_STARTS = {"peak": -math.inf, "first_time": math.inf, "integral": 0.0}


@dataclass(frozen=True)
class Program:
    """Generated source, and the rows that it reads and writes."""

    method: str
    frame: Frame
    starts: Mapping[str, float]  # of the rows that do not start at zero
    carried: int  # the states and all that accumulates are the rows from len(INPUT_ROWS) up to this one
    step: str  # for jumps: what updates peaks and first times, or ""
    terms: str  # for jumps: rates and integrands; for sri2: drift and diffusion
    observe: str
    events: tuple[str, ...]
    reported: Mapping[str, int]  # the row of each variable that is recorded over time
    finals: Mapping[str, int]  # the row of each number per path
    integrals: tuple[int, ...]
    steady: bool  # whether `terms` is constant between jumps and breakpoints


def build_program(
    system: System, method: str, outcomes: Mapping[str, Expr], goal: Goal | None = None, sampled: tuple[str, ...] = ()
) -> Program:
    """With a `goal`, the program gives its cost; without, it records the model's variables."""
    system.sampled = sampled
    wholes, trees = split_aggregates(outcomes.values())
    inside = {f"@whole{k}": (node.op, system.close(node.args[0], "outcomes")) for k, node in enumerate(wholes)}
    starts = {name: _STARTS[op] for name, (op, _) in inside.items() if op != "final"}
    integrands = {name: tree for name, (op, tree) in inside.items() if op == "integral"}
    tracked = {
        name: _tracked(op, var(name), tree) for name, (op, tree) in inside.items() if op in ("peak", "first_time")
    }
    latest = tracked | {name: tree for name, (op, tree) in inside.items() if op == "final"}
    latest |= {
        k: where(apply("<", v, math.inf), v, math.nan) for k, v in latest.items() if inside[k][0] == "first_time"
    }

    if goal:
        # As on an HJB grid, states that nothing depends on are dropped, so an empty one holds back no noise.
        read = [edge.state for edge in goal.edges] + [state for state, _ in system.lags]
        read += [axis.name for axis in system.table.axes] if system.table else []
        costs = [tree for _, tree in goal.places()]
        system.moving = system.equations.needed([*costs, *wholes, *system.rules.values(), *map(var, read)])
    reported = {} if goal else system.reported
    finals = {name: substitute(tree, latest) for name, tree in zip(outcomes, trees, strict=True)}
    finals |= settlement(system, goal) if goal else {}
    finals |= {name: apply(">", var(name), 0) for name in NOTES}
    outputs = {f"@out.{name}": tree for name, tree in (reported | finals).items() if name not in system.model.states}

    if scheme := SCHEMES[method]:
        step = _assignments(system, scheme(system), goal) | tracked
        step |= {name: var(name) + tree * STEP for name, tree in integrands.items()}
        terms = sri2.coefficients(system) if method == "sri2" else []
    else:
        step, terms = tracked, [*gillespie.cumulative_rates(system), *integrands.values()]
    events = [
        {
            name: where(RUNNING, floored(system, name, system.close(tree)), var(name))
            for name, tree in event.assignments.items()
        }
        | tracked
        for event in system.equations.events
    ]

    carried = [*INPUT_ROWS, *system.model.states, "@limited", "@cut", COST.name, EXIT.name, END.name]
    own = {"gillespie": gillespie.JUMP_ROWS, "sri2": [f"@next.{name}" for name in system.model.states]}
    term_rows = {f"@term{k}": tree for k, tree in enumerate(terms)}
    rows = numbered([*carried, *starts, *sampled, *system.inputs, *own.get(method, ()), *term_rows, *outputs])
    noises = len(system.equations.diffusion)
    shared = numbered([TIME.name, PHASE.name, STEP.name, *system.constants])
    frame = Frame(rows, shared, [f"@z{k}" for k in range(noises)])
    timed_table = system.table is not None and len(system.table.times) > 1
    return Program(
        method=method,
        frame=frame,
        starts=starts,
        carried=len(carried),
        step=frame.source(step, loop=scheme is not None) if step else "",
        terms=Frame(rows, shared, stride=1 if scheme else frame.stride).source(term_rows, loop=False),
        observe=frame.source(outputs),
        events=tuple(frame.source(event) for event in events),
        reported={name: rows.get(f"@out.{name}") or rows[name] for name in reported},
        finals={name: rows[f"@out.{name}"] for name in finals},
        integrals=tuple(rows[name] for name in integrands),
        steady=TIME.name not in names_in(terms) and not timed_table,
    )


def _tracked(op: str, so_far: Expr, now: Expr) -> Expr:
    return apply("max", so_far, now) if op == "peak" else apply("min", so_far, where(now, TIME, math.inf))


def _assignments(system: System, move: Move, goal: Goal | None) -> dict[str, Expr]:
    step = stopped(system, goal, move.states) if goal else dict(move.states)
    # These sums also keep the trace of an infinite rate, which the limits would otherwise hide.
    for name, amount in (("@limited", move.limited), ("@cut", move.cut)):
        if amount is not ZERO:
            step[name] = var(name) + (where(RUNNING, amount, 0) if goal and goal.exits else amount)
    return step
