"""When fresh draws confirm a limit with 95 % confidence, and how far inside it a plan has to aim for that."""

import math

import numpy as np

from stochepi.deterministic.sample_limits import RiskLimit
from stochepi.errors import ModelError
from stochepi.system.draws import Draws

_CONFIDENCE = 0.95
_DRAWS = 2048  # even draws of a few values give a smooth mean to about 1e-4 with so many
# For a risk there are enough for so many to fail, within these numbers. A plan then gives up an eighth of what it may.
_FAILURES, _DRAWS_FOR_RISKS = 100, (4096, 32768)
_UNEVENNESS = 0.3  # what is left of the standard error of a risk, where the draws are even


def draws_needed(risks: tuple[RiskLimit, ...]) -> int:
    """How many fresh ones judge a plan: a power of two."""
    least = min((limit.allowed for limit in risks if limit.failed and limit.allowed > 0), default=None)
    return _DRAWS if least is None else int(np.clip(2 ** math.ceil(math.log2(_FAILURES / least)), *_DRAWS_FOR_RISKS))


def confirmable_risk(limit: RiskLimit, count: int) -> float:
    """The largest share of so many draws that may fail, by Clopper and Pearson's bound."""
    from scipy.stats import binom

    if limit.allowed >= 1:
        return 1.0
    failures = binom.ppf(1 - _CONFIDENCE, count, max(limit.allowed, 0)) - 1
    if failures < 0:
        raise ModelError(
            f"{limit.constraint.place}: {count:,} draws cannot confirm so small a risk. Allow a larger one, or give "
            "the sample as a few thousand draws, on which the limit is then met exactly."
        )
    return float(failures / count)


def risk_reserve(limit: RiskLimit, draws: Draws) -> float:
    """By how much the risk on these draws may differ from that on fresh ones."""
    return _UNEVENNESS * math.sqrt(max(limit.allowed * (1 - limit.allowed), 0) / len(draws))


def errors_to_bound(draws: Draws, sides: int = 1) -> float:
    """How many standard errors of a mean over these draws reach to its confidence bound."""
    from scipy.stats import t

    return 0.0 if draws.is_whole else float(t.ppf(1 - (1 - _CONFIDENCE) / sides, draws.batches - 1))
