"""What the ends of all descents say of the best one."""

from dataclasses import dataclass

import numpy as np

from stochepi.fitting.descent import End, descend, gains, settled
from stochepi.fitting.misfit import Misfit
from stochepi.fitting.uncertainty import Uncertainty
from stochepi.numerics.arrays import Array

ENOUGH = 3  # descents that end at one place: two may have begun at the model's own values
_SAME = 1e-3  # values within this share of each other are one optimum, whatever rough descents left of their costs
_NEIGHBOURING = 5  # gaps between reports, within which the optima of a time are ripples on one valley


@dataclass(frozen=True)
class Found:
    """The best values, and how sure they are."""

    best: End
    uncertainty: Uncertainty
    agree: tuple[bool, ...]  # whether each descent ended at the best
    rival: Array | None  # other values that fit about as well

    @property
    def is_confirmed(self) -> bool:
        """Whether enough descents ended at the best, or there were none that did not."""
        return sum(self.agree) >= min(ENOUGH, len(self.agree)) or len(self.agree) == 1


def judged(misfit: Misfit, best: End, ends: list[End], nudged: list[End]) -> Found:
    """Sorts the `ends` that fit as well as the best into those that agree with it and those that do not.

    The `nudged` ones started beside the best, so they confirm nothing.
    """
    as_good = [end for end in ends + nudged if misfit.fits_as_well(end.mean, best.mean)]
    uncertainty, rival = _over_ripples(misfit, best, as_good), None
    for end in sorted(as_good, key=lambda end: misfit.cost(end.mean)):
        if uncertainty.outside(end.x).any():
            # A rough descent may have stopped on its way along a valley.
            other = descend(misfit, end.x, misfit.residuals, fine=True)
            if gains(misfit, other, best):
                return judged(misfit, settled(misfit, other), ends, nudged)
            if uncertainty.outside(other.x).any():
                rival = other.x
                break

    def agrees(end: End) -> bool:
        within = misfit.fits_as_well(end.mean, best.mean) and not uncertainty.outside(end.x).any()
        return within or np.allclose(end.x, best.x, rtol=_SAME, atol=0)

    return Found(best, uncertainty, tuple(map(agrees, ends)), rival)


def _over_ripples(misfit: Misfit, best: End, as_good: list[End]) -> Uncertainty:
    """The uncertainty at the best, widened to the optima that a free time has between neighbouring reports."""
    uncertainty, times = misfit.uncertainty(best.x, best.mean), list(misfit.free.times)
    reach = _NEIGHBOURING * misfit.seen.gap
    ripples = [end.x for end in as_good if (abs(end.x - best.x)[times] < reach).all()]
    for j in times if ripples else ():
        distances = abs(np.array(ripples)[:, j] - best.x[j])
        if distances.max() > uncertainty.errors[j]:
            uncertainty = uncertainty.reaching(ripples[int(np.argmax(distances))])
    return uncertainty
