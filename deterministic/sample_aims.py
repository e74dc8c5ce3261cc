"""What the scenarios are held to, so that the whole sample meets its limits. Each plan's runs correct the aim."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stochepi.deterministic.confirmation import confirmable_risk, errors_to_bound, risk_reserve
from stochepi.deterministic.open_loop import ROUNDING
from stochepi.deterministic.sample_limits import Gap, MeanLimit, RiskLimit
from stochepi.deterministic.sample_runs import Runs
from stochepi.deterministic.scenario_choice import typical_row
from stochepi.deterministic.scenario_problem import Guard, HeldMean, Owner
from stochepi.deterministic.standing import RiskStanding, gap_sizes, mean_standing
from stochepi.expressions.expectations import has_expectation
from stochepi.expressions.tree import Point
from stochepi.numerics.arrays import Array
from stochepi.system.draws import Draws

Prices = Mapping[Owner, float]

_LEAST_MARGIN = 1e-7  # of a limit's size: more than two integrations of one path differ by
_OVERSHOOT = 1.5  # a margin grows by so many times a miss, since the next plan will miss by a somewhat different amount
_RESERVE = 2  # a mean is aimed so many confidence bounds inside its limit, so that fresh draws confirm it
_NEW_SHARE = 3  # up to one in so many of the guards are new in a round
_ROOMY = 1e-4  # of a limit's size: with more room than this and no price, it needs no further guards
_TELLING = 0.02  # of a limit's price: a guard with less hardly holds the plan back
_RELEASE = 0.8  # of the room that a margin has left: what it gives back


@dataclass
class MeanAim:
    """For a limit on means."""

    limit: MeanLimit
    constants: Point
    margin: float = 0.0  # in the constraint's own units
    bias: float = 0.0  # as in `HeldMean`

    def excess(self, runs: Runs) -> float:
        """By how much the constraint is broken."""
        return mean_standing(self.limit, runs, self.constants).excess

    def shortfall(self, runs: Runs) -> float:
        """The same as a share of its size."""
        standing = mean_standing(self.limit, runs, self.constants)
        return standing.excess / standing.size

    def held(self, runs: Runs) -> HeldMean:
        """What to ask of scenarios that were chosen by these runs."""
        standing = mean_standing(self.limit, runs, self.constants)
        reserve = _RESERVE * errors_to_bound(runs.draws) * standing.sem
        return HeldMean(self.limit, standing.size, (self.margin + reserve) / standing.size + ROUNDING, self.bias)

    def is_met(self, runs: Runs) -> bool:
        """Exactly on a whole sample, and with confidence on draws."""
        return self._miss(runs) <= ROUNDING * mean_standing(self.limit, runs, self.constants).size

    def tighten(self, runs: Runs) -> None:
        """After a plan has missed."""
        size = mean_standing(self.limit, runs, self.constants).size
        self.margin += _OVERSHOOT * self._miss(runs) + _LEAST_MARGIN * size

    def misjudged(self, runs: Runs, excesses: Mapping[Owner, float]) -> float:
        """By how much the sample's excess is above that of the scenarios, which have these `excesses`."""
        held = next(owner for owner in excesses if isinstance(owner, HeldMean) and owner.limit is self.limit)
        return self.excess(runs) - (excesses[held] - held.margin * held.size)

    def price(self, prices: Prices) -> float:
        """Its shadow price, from those of the scenarios' constraints."""
        return sum(x for owner, x in prices.items() if isinstance(owner, HeldMean) and owner.limit is self.limit)

    def describe(self, runs: Runs) -> str:
        """What a plan that misses has reached."""
        standing = mean_standing(self.limit, runs, self.constants)
        is_floor = not has_expectation(self.limit.constraint.small)
        found, bound = (standing.large, standing.small) if is_floor else (standing.small, standing.large)
        doubt = ", which is too near to confirm" if standing.excess <= 0 else ""
        return f"the best found has {found:.4g} against {bound:.4g}{doubt}"

    def _miss(self, runs: Runs) -> float:
        standing = mean_standing(self.limit, runs, self.constants)
        return standing.excess + errors_to_bound(runs.draws) * standing.sem


@dataclass
class RiskAim:
    """For a limit on a risk. The worst rows are given up, and the worst of the others guard the rest."""

    limit: RiskLimit
    draws: Draws  # those that plans are fitted to
    sizes: Mapping[Gap, float]
    allowed: float  # on those
    confirmable: float  # on the rows that judge them
    margin: float = 0.0  # as a share of the sizes
    rows: list[int] = field(default_factory=list)  # the guards
    past: list[Array] = field(default_factory=list)  # the breaches under each plan so far

    @classmethod
    def of(cls, limit: RiskLimit, runs: Runs, fresh_draws: int) -> "RiskAim":
        """Before any plan has been fitted."""
        if runs.draws.is_whole:
            return cls(limit, runs.draws, gap_sizes(limit, runs), limit.allowed, limit.allowed)
        confirmable = confirmable_risk(limit, fresh_draws)
        return cls(
            limit,
            runs.draws,
            gap_sizes(limit, runs),
            max(confirmable - risk_reserve(limit, runs.draws), 0),
            confirmable,
        )

    def standing(self, runs: Runs) -> RiskStanding:
        """That of a plan."""
        record = np.mean(self.past, axis=0) if self.past and runs.draws is self.draws else None
        return RiskStanding(self.limit, runs, self.sizes, self.allowed, record)

    def take_note(self, runs: Runs) -> None:
        """Adds a plan to the record of the rows."""
        self.past.append(self.standing(runs).breaches)

    def excess(self, runs: Runs) -> float:
        """By how much the constraint is broken."""
        standing = self.standing(runs)
        if self.limit.failed is None:
            return standing.miss * max(self.sizes.values())
        return 0.0 if self.is_confirmed(runs) else (standing.risk - self.limit.allowed) * self.limit.slope

    def shortfall(self, runs: Runs) -> float:
        """By how much too many rows fail."""
        return self.standing(runs).risk - self.allowed

    def guards(self, runs: Runs, prices: Prices, most: int | None) -> list[Guard]:
        """Those for the next plan: the ones that still matter, and the worst kept rows of other kinds.

        They are in at `most` so many rows, since each is another copy of the model; with None, in all that are kept.
        """
        standing = self.standing(runs)
        kept, breaches = set(standing.kept), standing.breaches
        if standing.is_blind and kept and not (self.rows and standing.holds):
            self.rows = [typical_row(runs, range(len(runs.draws)))]
        elif most is None:
            self.rows = standing.kept
        else:
            # Guards with room stay while they fit: without them, the next plan could break what an earlier one mended.
            old = [row for row in self.rows if row in kept]
            old.sort(key=lambda row: (-self._price_of(row, prices), -breaches[row]))
            is_idle = bool(old) and standing.miss < -_ROOMY and not self._price_of_breach(prices)
            new = [] if is_idle else [row for row in standing.frontier() if row not in old]
            new = new[: max(most // _NEW_SHARE, 1)]
            self.rows = [*old[: most - len(new)], *new]
        guards = []
        for row in self.rows:
            for gap in standing.gaps_to_hold(row):
                guards.append(Guard(self.limit.constraint, row, gap, self.sizes[gap], self._margin_on(gap)))
        return guards

    def is_met(self, runs: Runs) -> bool:
        """On the rows that the plan was fitted to."""
        return self.standing(runs).holds

    def is_confirmed(self, runs: Runs) -> bool:
        """On fresh draws, or on the whole sample."""
        return RiskStanding(self.limit, runs, self.sizes, self.confirmable).holds

    def tighten(self, runs: Runs, share: float = _OVERSHOOT) -> None:
        """After a plan has missed."""
        self.margin += share * max(self.standing(runs).miss, 0) + _LEAST_MARGIN

    def loosen(self, runs: Runs) -> None:
        """After a plan has left room."""
        self.margin = max(self.margin + _RELEASE * min(self.standing(runs).miss, 0), min(self.margin, _LEAST_MARGIN))

    def aim_lower(self, fresh: Runs) -> None:
        """After fresh draws have failed too often."""
        over = self.standing(fresh).risk - self.confirmable
        self.allowed = max(self.allowed - over - risk_reserve(self.limit, fresh.draws), 0)

    def worth(self, runs: Runs, prices: Prices) -> float:
        """What it would cost, or gain, to bring the worst kept row to its limit."""
        return self._price_of_breach(prices) * abs(self.standing(runs).miss)

    def has_freed_a_guard(self, runs: Runs, prices: Prices) -> bool:
        """Whether a row that held the plan back can now be given up."""
        freed = set(self.rows).difference(self.standing(runs).kept)
        return sum(self._price_of(row, prices) for row in freed) > _TELLING * self._price_of_breach(prices)

    def price(self, runs: Runs, prices: Prices) -> float:
        """Its shadow price, from those of the guards."""
        if self.limit.failed is None:
            return self._price_of_breach(prices) / max(self.sizes.values())
        return self._price_of_breach(prices) * self.standing(runs).breach_per_risk() / self.limit.slope

    def describe(self, runs: Runs) -> str:
        """What a plan that misses has reached."""
        if self.limit.failed is None:
            return f"the best found breaks it by {self.excess(runs):.4g} for some of the sample"
        risk = self.standing(runs).risk
        words = f"the least risk found is {risk:.4g}"
        return words + (", which is too near to confirm" if risk <= self.limit.allowed else "")

    def _margin_on(self, gap: Gap) -> float:
        """A peak may be on its limit from the start, which no margin could then mend. Other outcomes need some room."""
        return self.margin + (0.0 if gap.small.op == "peak" else _LEAST_MARGIN)

    def _price_of(self, row: int, prices: Prices) -> float:
        return sum(price * guard.size for guard, price in self._own(prices).items() if guard.row == row)

    def _price_of_breach(self, prices: Prices) -> float:
        return sum(price * guard.size for guard, price in self._own(prices).items())

    def _own(self, prices: Prices) -> dict[Guard, float]:
        guards = {owner: price for owner, price in prices.items() if isinstance(owner, Guard)}
        return {guard: price for guard, price in guards.items() if guard.constraint is self.limit.constraint}
