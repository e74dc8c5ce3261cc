"""Hypothesis strategies for random epidemic models, and a plain rewrite of their ODE for scipy.

A new structure compiles and new values do not. So a structure is one of a few, each made from its own number, and
hypothesis draws the values. Each value knows its dimension, so that a model can be put into other units.
"""

import dataclasses
import itertools
import random
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import stochepi as se

LONG = settings.get_current_profile_name() == "long"
RECORDS = 24


def effort(quick, long):
    """A number of examples or of structures, for the profile in force."""
    return long if LONG else quick


def examples(quick, long):
    """A test's settings. A failure is not shrunk, since that would take thousands of solves."""
    return settings(max_examples=effort(quick, long), phases=[Phase.explicit, Phase.generate])


class Quantity(NamedTuple):
    """The range of a value in shares of the population and in days, and the powers of those units in it."""

    low: float
    high: float
    people: int = 0
    time: int = 0


QUANTITIES = {
    "N": Quantity(1, 1, people=1),
    "seed": Quantity(1e-30, 0.1, people=1),
    "end": Quantity(20, 600, time=1),
    "beta": Quantity(0.15, 1.5, time=-1),
    "gamma": Quantity(0.05, 0.5, time=-1),
    "sigma": Quantity(0.1, 2, time=-1),
    "fast": Quantity(1, effort(30, 1e6), time=-1),
    "mu": Quantity(1e-4, 0.03, time=-1),
    "waning": Quantity(1e-3, 0.1, time=-1),
    "crowd": Quantity(0.01, 1, people=1),
    "beds": Quantity(1e-3, 0.1, people=1),
    "alarm": Quantity(1e-3, 0.1, people=1),
    "doses": Quantity(1e-3, 0.05, people=1, time=-1),
    "cures": Quantity(1e-4, 0.01, people=1, time=-1),
    "imports": Quantity(1e-20, 1e-4, people=1, time=-1),
    "swing": Quantity(0.05, 0.9),
    "cut": Quantity(0.2, 0.95),
    "share": Quantity(0.05, 1),
    "period": Quantity(30, 365, time=1),
    "begin": Quantity(2, 100, time=1),
    "length": Quantity(0.1, 300, time=1),
    "day": Quantity(1, 100, time=1),
    "delay": Quantity(0.5, 20, time=1),
}

# Each feature is a factor of the infection rate, some more flows, or an event.
FACTORS = {
    "seasons": "(1 + swing*cos(2*pi*t/period))",
    "schedule": "(1 - cut*(begin <= t < begin + length))",
    "ramp": "(1 - cut*min(max(t - begin, 0)/length, 1))",
    "saturation": "crowd/(crowd + I)",
    "caution": "crowd/(crowd + lag(I, delay))",
    "rule": "(1 - cut*(I > alarm))",
    "late rule": "(1 - cut*(lag(I, delay) > 1.001*beds))",
}
FLOWS = {
    "waning": [("R", "S", "waning*R")],
    "imports": [("S", "I", "imports*S/N")],
    "beds": [("I", "R", "sigma*min(I, beds)/4")],
    "overflow": [("I", "D", "gamma*max(I - beds, 0)")],
    "fast": [("I", "Q", "fast*I"), ("Q", "I", "3*fast*Q")],
    "doses": [("S", "V", "doses")],
    "campaign": [("S", "V", "doses*(t > day)"), ("V", "R", "cures")],
    "cures": [("I", "R", "cures")],
    "ring": [("S", "R", "sigma*S*(I > 0.999*beds)/20")],
}
EVENTS = {
    "pulse": {"S": "S - share*S", "R": "R + share*S"},
    "cull": {"I": "I - share*I", "R": "R + share*I"},
}
FEATURES = (*FACTORS, *FLOWS, *EVENTS, "latency", "births", "frequency")
EMPTYING = ("doses", "campaign", "cures")  # flows at a constant rate, which stop when their source is empty
RULES = ("rule", "late rule", "ring")
DELAYS = ("caution", "late rule")
_FEATURES_EACH = 4


@dataclass(frozen=True)
class Recipe:
    """A model in a form that is easy to rearrange. A flow is (source, target, rate), with "" for the outside."""

    features: tuple
    states: dict
    flows: tuple
    events: tuple  # of (time, assignments)
    values: dict = field(default_factory=dict)

    @property
    def times(self):
        return np.linspace(0, self.values["end"], RECORDS + 1)

    def has(self, *features):
        return not set(features).isdisjoint(self.features)

    def floor(self, name):
        """The size under which a state's error is judged as absolute. The infected keep their digits in any trough."""
        return self.values["N"] * (1e-100 if name in ("E", "I", "Q") and not self.has("cures") else 1e-3)

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def with_values(self, **values):
        return self.but(values=self.values | values)

    def in_units(self, people=1.0, time=1.0):
        """The same model, if the population counts `people` and a day lasts `time`."""
        kinds = QUANTITIES
        return self.but(
            values={k: x * people ** kinds[k].people * time ** kinds[k].time for k, x in self.values.items()}
        )

    def model(self, **keywords):
        flows = [f"{source} -> {target}: {rate}" for source, target, rate in self.flows]
        events = [{"at": time, "set": assignments} for time, assignments in self.events]
        return se.Model(self.states, self.values, flows=flows, events=events, **keywords)

    def path(self, times=None, **keywords):
        """Each state of the ODE at the recorded times."""
        times = self.times if times is None else times
        result = se.simulate(self.model(), times[-1], times=times, **keywords)
        return {name: result[name].values for name in self.states}


def structure(features):
    """An SIR model with these features, and no values yet."""
    flows = [flow for name in features for flow in FLOWS.get(name, [])]
    flows += [("E", "I", "sigma*E")] * ("latency" in features) + [("I", "R", "gamma*I")]
    names = list(dict.fromkeys(["S", "I", *(name for flow in flows for name in flow[:2])]))
    everyone = f"({' + '.join(names)})" if "frequency" in features else "N"
    rate = "*".join([f"beta*S*(I/{everyone})", *(f"({FACTORS[name]})" for name in features if name in FACTORS)])
    flows.insert(0, ("S", "E" if "latency" in features else "I", rate))
    if "births" in features:
        flows += [("", "S", "mu*N"), *((name, "", f"mu*{name}") for name in names)]
    events = tuple(("day", EVENTS[name]) for name in features if name in EVENTS)
    return Recipe(tuple(features), dict.fromkeys(names, "0") | {"S": "N - seed", "I": "seed"}, tuple(flows), events)


def structures(count, without=()):
    """So many structures. They are dealt from shuffled packs of the features, so that even a few show most of them."""
    allowed, shuffler, pack = [name for name in FEATURES if name not in without], random.Random(0), []
    while len(pack) < count * _FEATURES_EACH:
        pack += shuffler.sample(allowed, len(allowed))
    hands = [pack[k * _FEATURES_EACH : (k + 1) * _FEATURES_EACH] for k in range(count)]
    return [structure(sorted(set(hand))) for hand in hands]


def decades(low, high):
    """Numbers that are spread evenly in their logarithm, with three digits, so that some coincide."""
    return st.integers(0, 1000).map(lambda k: float(f"{low * (high / low) ** (k / 1000):.3g}"))


@st.composite
def recipes(draw, count, without=(), **ranges):
    """One of `count` structures, with values. `ranges` gives (low, high) in place of a quantity's usual range."""
    recipe = draw(st.sampled_from(structures(count, without)))
    used = {"end", *re.findall(r"\w+", repr([recipe.states, recipe.flows, recipe.events]))}
    ranges = {name: ranges.get(name, quantity[:2]) for name, quantity in QUANTITIES.items() if name in used}
    return recipe.but(values={name: draw(decades(*ends)) for name, ends in ranges.items()})


@st.composite
def networks(draw, count):
    """Four compartments with inflow to the first, and flows at constant rates that may empty them, in loops too."""
    shuffler = random.Random(draw(st.integers(1, count)))
    routes = [("", "A"), *shuffler.sample(list(itertools.permutations("ABCD", 2)), 6)]
    flows = tuple((*route, f"rate{k}") for k, route in enumerate(routes))
    values = {rate: draw(decades(0.01, 1)) for *_, rate in flows}
    return Recipe((), {name: draw(st.integers(0, 2)) for name in "ABCD"}, flows, (), values | {"N": 1, "end": 50})


def by_scipy(recipe):
    """As `Recipe.path`, for a model without rules or emptying flows. Delays read the pieces that are finished."""
    values, names, end = recipe.values, list(recipe.states), recipe.values["end"]
    words = {**values, "pi": np.pi, "cos": np.cos}
    change = np.array([[(name == to) - (name == source) for source, to, _ in recipe.flows] for name in names])
    rates = compile(f"[{', '.join(rate.replace('lag(I, delay)', 'past') for *_, rate in recipe.flows)}]", "", "eval")
    y = initial = np.array([eval(text, words) for text in recipe.states.values()], float)
    pieces = []

    def at(t):
        return next(piece for piece in reversed(pieces) if piece.t_min <= t)(t)

    def slopes(t, y, start, stop):
        t = np.clip(t, start + 1e-12 * stop, stop - 1e-12 * stop)  # on this piece's side of every jump
        past = at(t - delay)[names.index("I")] if t > delay else values["seed"]
        return change @ eval(rates, words | dict(zip(names, y, strict=True)) | {"t": t, "past": past})

    atol = [1e-13 * recipe.floor(name) for name in names]
    delay, begin = values.get("delay", np.inf), values.get("begin", 0)
    jumps = np.array([0, begin, begin + values.get("length", 0), values.get("day", 0)])
    echoes = jumps[:, None] + (np.arange(0, end, delay) if delay < np.inf else 0)
    stops = np.unique(np.append(echoes[echoes < end], end).round(9))
    for start, stop in zip(stops, [*stops[1:], end + 1e-6], strict=True):
        for _, assignments in recipe.events if start == values.get("day") else ():
            before = dict(zip(names, y, strict=True))
            y = np.array([eval(assignments.get(name, name), words | before) for name in names])
        run = solve_ivp(
            slopes,
            (start, stop),
            y,
            "LSODA",
            dense_output=True,
            args=(start, stop),
            rtol=1e-12,
            atol=atol,
            first_step=1e-9,
        )
        assert run.success, run.message
        y = run.y[:, -1]
        pieces.append(run.sol)
    return dict(zip(names, np.array([initial, *map(at, recipe.times[1:].round(9))]).T, strict=True))
