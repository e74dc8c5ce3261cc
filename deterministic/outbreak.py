"""How the infection behaves under a problem's constant plans, which decides the starts, the mesh and the logarithms."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from stochepi.deterministic.trajectory import Trajectory
from stochepi.expressions.tree import ZERO, Expr, maximum, substitute
from stochepi.numerics.arrays import Array
from stochepi.system.infection import infected_classes
from stochepi.system.system import System

_MANY_TIMES, _TROUGH = 30, 1e-15  # an outbreak that grows and falls by less is followed as well without logarithms
_FADED = 1e-200  # a compartment that goes to zero from below this has only underflowed


class Outbreak:
    """That of a system along some `paths`. `size_of` gives the largest that a closed expression gets on them."""

    def __init__(self, system: System, paths: Sequence[Trajectory], size_of: Callable[[Expr], float]) -> None:
        self._system, self._paths, self._size_of = system, paths, size_of

    @functools.cached_property
    def draining(self) -> frozenset[str]:
        """The compartments that lose something while empty, with these numbers. Under `min(I, beds)`, I does not."""
        equations, found = self._system.equations, set()
        for name in equations.draining:
            outflows = [flow.rate for flow in equations.flows if name in flow.sources]
            losses = map(self._system.close, [-equations.drift.get(name, ZERO), *outflows])
            if any(self._size_of(maximum(substitute(loss, {name: 0}), 0)) for loss in losses):
                found.add(name)
        return frozenset(found)

    @functools.cached_property
    def drained_by(self) -> dict[int, list[str]]:
        """By the number of a control: those compartments, if it is a rate at which they are emptied, as doses are."""
        equations, found = self._system.equations, dict[int, list[str]]()
        for flow in equations.flows:
            sources = [name for name in flow.sources if name in self.draining]
            for k, control in enumerate(equations.controls if sources else ()):
                if control in flow.rate.names and substitute(flow.rate, {control: 0}) is ZERO:
                    found.setdefault(k, []).extend(sources)
        return found

    @functools.cached_property
    def never_empty(self) -> frozenset[str]:
        """The infected compartments, and those moved by drift alone, that stay above zero once they have left it."""
        found = set[str]().union(*self._classes) - self._system.equations.signed - self.draining
        for path in self._paths:
            sizes = path.sizes_at_steps
            found = {name for name in found if sizes[name].any() and not _empties(sizes[name])}
        return frozenset(found)

    @functools.cached_property
    def has_waves(self) -> bool:
        """Whether the infection spans decades under a constant plan."""
        return any(map(self.spans_decades, self._paths))

    def spans_decades(self, path: Trajectory) -> bool:
        """Whether the infected among those compartments grow many times over on a path, or fall into a trough."""
        for members in self._classes:
            if names := sorted(members & self.never_empty):
                cases = np.sum([path.sizes_at_steps[name] for name in names], axis=0)
                cases = cases[cases > 0]
                grown, fallen = cases / np.minimum.accumulate(cases), cases / np.maximum.accumulate(cases)
                if np.any(grown > _MANY_TIMES) or np.any(fallen < _TROUGH):
                    return True
        return False

    def growth(self, path: Trajectory) -> Array:
        """From the start of each step of a path to the next: the e-folds by which those compartments grow together."""
        cases = sum((path.sizes_at_steps[name] for name in sorted(self.never_empty)), np.zeros(path.steps))
        return np.maximum(np.diff(np.log(np.maximum(cases, _FADED))), 0) * (cases[:-1] > _FADED)

    @functools.cached_property
    def _classes(self) -> list[frozenset[str]]:
        """The groups of compartments that may grow together. One that no flow moves is a group of its own."""
        equations = self._system.equations
        drifting = equations.drift.keys() - set(equations.counted)
        return [*infected_classes(equations), *(frozenset([name]) for name in drifting)]


def _empties(sizes: Array) -> bool:
    return bool(np.any((sizes[:-1] > _FADED) & (sizes[1:] == 0)))
