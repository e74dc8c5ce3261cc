"""Binomial and Poisson counts by inversion: the least k at which the distribution function reaches a uniform number.

One number gives one count, and a larger number or mean never gives a smaller count, so scenarios stay coupled.

`fill_binomials` serves a block in vector lanes and single precision: term by term for a small mean, and by a
Cornish-Fisher expansion for a large one. It passes over about one lane in a thousand, whose number lies far in a tail
or whose expansion falls too near a whole number to decide. `binomial_quantile` serves those in double precision.
The vector loops are kept short, since a processor overlaps only a few turns of a long one.

A uniform number is given as a signed 32-bit word, u = 1/2 + (word + finer) / 2**32. Only `binomial_quantile` reads
`finer`, a second number in [0, 1), so the rarest events keep their chances.
"""

import math

from numpy import float32, int32

from stochepi.native.instructions import Pointer, Real, floor, fma, reinterpret, select, sqrt
from stochepi.native.jit import inline, inner, part
from stochepi.native.source import STRIDE

POISSON_TRIALS = 2.0**200  # a binomial of so many trials is Poisson, far beyond the precision of a float
# The rows of the single-precision space that `fill_binomials` works in.
_MEAN, _CHANCE, _FRACTION, _OFFSET, _TERM, _REST, _GROWTH, _ODDS, _NORMAL = range(9)
WORK_ROWS = 9

_SMALL_MEAN = 6.0  # below it, summing terms is faster than settling the expansion's doubtful cases
_TERMS_PER_PASS = 4  # more wastes work on tiny means, and fewer on loads and stores
_LAST_WORD = 2**31 - 1
_TAIL_WORDS = 2**21  # at each end, a share of 2**-11: further out, single precision would blur the chances
# The expansion misses by less than this times (1 + |z|**5 / 4) / sd**3. The most found against scipy is 0.0151.
_REMAINDER = 0.016
_MOST_SUMMED_VARIANCE = 1e8  # beyond it the expansion is right to rounding
_NEGLIGIBLE = 1e-13  # a term so much smaller than the tail that is sought adds nothing to it
# z / (2u - 1) as a polynomial in `_depth`, highest power first: a fit, good to 4e-7 between the tails.
_NORMAL_SERIES = (
    *(-6.28372891e-09, -5.97344154e-09, 6.07094356e-07, -2.66935464e-06, -1.78084394e-05),
    *(2.76462997e-04, -1.18291646e-03, -8.11560895e-03, 0.341717206, 2.29603524),
)


@inline
def _expansion(z: Real, p: Real, sd: Real, one: Real) -> tuple[Real, Real]:
    """What to add to the mean so that its floor is the quantile at the normal `z`, and a bound on the error of that.

    It is computed in the precision of `one`.
    """
    skew, pq, square, small = fma(p, -2.0, 1.0), p * (one - p), z * z, one / sd
    constant = fma(fma(square, 1 / 6, -1 / 6), skew, 0.5)
    first = z * fma(fma(pq, -1 / 36, -1 / 72), square, fma(pq, 7 / 36, -1 / 36))
    second = skew * fma(pq, 1 / 1620, 2 / 1620) * fma(fma(square, 3.0, 7.0), square, -16.0)
    error = fma(square * square * abs(z), _REMAINDER / 4, _REMAINDER) * (small * small * small)
    return fma(sd, z, fma(fma(second, small, first), small, constant)), error


@inline
def _flipped(word: int32, chance: float32) -> int32:
    """The word of 1 - u where failures are counted in place of successes, which a negative `chance` marks."""
    return int32(word ^ (reinterpret(chance) >> 31))


@inline
def _in_tail(word: int32) -> bool:
    return bool(int32(word ^ (word >> 31)) > _LAST_WORD - _TAIL_WORDS)


@inline
def _depth(word: int32) -> float32:
    """-log(4u(1 - u)) - 3, which says how far a word lies towards a tail."""
    tail = float32(int32(_LAST_WORD - (word ^ (word >> 31)))) * float32(2.0**-32)
    bits = reinterpret(tail * fma(tail, -4.0, 4.0))
    exponent = int32(int32(bits - 0x3F3504F3) >> 23)  # the bits of sqrt(1/2), which centres the mantissa m on 1
    m = reinterpret(int32(bits - int32(exponent << 23)))
    s = (m - float32(1)) / (m + float32(1))
    q = s * s
    series = fma(fma(fma(q, -2 / 7, -2 / 5), q, -2 / 3), q, -2.0)
    return float32(fma(s, series, fma(float32(exponent), -math.log(2), -3.0)))


@inline
def _normal(word: int32, depth: float32) -> float32:
    """The normal quantile of a word between the tails."""
    ratio = float32(_NORMAL_SERIES[0])
    for coefficient in _NORMAL_SERIES[1:]:
        ratio = fma(ratio, depth, coefficient)
    return float32(ratio * (float32(word) * float32(2.0**-31)))


@inline
def _none_and_some(x: float32) -> tuple[float32, float32]:
    """exp(-x) and 1 - exp(-x), each to full relative precision."""
    halvings = floor(fma(x, 1 / math.log(2), 0.5))
    r = fma(halvings, math.log(2), -x)
    series = fma(fma(fma(fma(fma(r, 1 / 720, 1 / 120), r, 1 / 24), r, 1 / 6), r, 1 / 2), r * r, r)
    scale = reinterpret(int32(int32(127 - int32(halvings)) << 23))
    return fma(scale, series, scale), fma(-scale, series, float32(1) - scale)


@part
def _prepare(out: Pointer, trials: Pointer, chances: Pointer, work: Pointer, n: int) -> None:
    """Writes the whole part of each mean to `out`, and the rest in single precision to `work`."""
    for i in range(n):
        p = select(trials[i] > 0, chances[i], 0.0)
        flip = p > 0.5
        mean = trials[i] * select(flip, 1 - p, p)
        whole = floor(mean)
        out[i] = select(flip, trials[i] - whole, whole)
        work[_MEAN * STRIDE + i] = float32(mean)
        work[_CHANCE * STRIDE + i] = float32(select(flip, p - 1, p))
        work[_FRACTION * STRIDE + i] = float32(mean - whole)


@part
def _expand(words: Pointer, work: Pointer, n: int) -> None:
    """The offset of every lane from the whole part of its mean, as if the mean were large."""
    for i in range(n):
        work[_NORMAL * STRIDE + i] = _depth(words[i])
    for i in range(n):
        word = _flipped(words[i], work[_CHANCE * STRIDE + i])
        work[_NORMAL * STRIDE + i] = _normal(word, work[_NORMAL * STRIDE + i])
    for i in range(n):
        mean, p = work[_MEAN * STRIDE + i], abs(work[_CHANCE * STRIDE + i])
        shift, error = _expansion(work[_NORMAL * STRIDE + i], p, sqrt(fma(-mean, p, mean)), float32(1))
        x = shift + work[_FRACTION * STRIDE + i]
        offset = floor(x)
        sure = (x - offset >= error) & (offset + float32(1) - x > error) & (not _in_tail(words[i]))
        work[_OFFSET * STRIDE + i] = select(sure, offset, float32(math.nan))


@part
def _sum_terms(words: Pointer, work: Pointer, n: int) -> None:
    """The offset of the lanes whose mean is small: their count is the number of k with P(count > k) > 1 - u."""
    for i in range(n):
        mean, p = work[_MEAN * STRIDE + i], abs(work[_CHANCE * STRIDE + i])
        mean = select(mean < float32(_SMALL_MEAN), mean, float32(0))
        # One division gives both 1/(1 - p) and 1/(2 - p), for the series of -log(1 - p)/p.
        both = float32(1) / ((float32(1) - p) * (float32(2) - p))
        inverse, half = both * (float32(2) - p), both * (float32(1) - p)
        q = (p * half) * (p * half)
        series = fma(fma(fma(fma(fma(fma(q, 2 / 13, 2 / 11), q, 2 / 9), q, 2 / 7), q, 2 / 5), q, 2 / 3), q, 2.0)
        work[_TERM * STRIDE + i] = mean * half * series
        work[_GROWTH * STRIDE + i], work[_ODDS * STRIDE + i] = (mean + p) * inverse, p * inverse
    for i in range(n):
        mean, word = work[_MEAN * STRIDE + i], _flipped(words[i], work[_CHANCE * STRIDE + i])
        start = select(_in_tail(word), float32(math.nan), -floor(mean - work[_FRACTION * STRIDE + i] + float32(0.5)))
        work[_OFFSET * STRIDE + i] = select(mean < float32(_SMALL_MEAN), start, work[_OFFSET * STRIDE + i])
        work[_TERM * STRIDE + i], some = _none_and_some(work[_TERM * STRIDE + i])
        above = float32(int32((_LAST_WORD - word) >> 1)) * float32(2.0**-31)
        work[_REST * STRIDE + i] = select(_in_tail(word), float32(-1), some - above)
    k, unfinished = 0, True
    while unfinished:
        left = int32(0)
        for i in range(n):
            term, rest, offset = work[_TERM * STRIDE + i], work[_REST * STRIDE + i], work[_OFFSET * STRIDE + i]
            for j in range(1, _TERMS_PER_PASS + 1):
                offset += select(rest > 0, float32(1), float32(0))
                term *= fma(work[_GROWTH * STRIDE + i], float32(1) / float32(k + j), -work[_ODDS * STRIDE + i])
                rest -= term
            # A finished lane's term would go on to underflow, which some processors handle slowly.
            work[_TERM * STRIDE + i] = select(rest > 0, term, float32(0))
            work[_REST * STRIDE + i], work[_OFFSET * STRIDE + i] = rest, offset
            left = int32(left | int32(rest > 0))
        k, unfinished = k + _TERMS_PER_PASS, left != 0


@inner
def fill_binomials(out: Pointer, trials: Pointer, chances: Pointer, words: Pointer, work: Pointer, n: int) -> bool:
    """Writes `n` counts, with NaN for those that need `binomial_quantile`. Returns whether there may be any."""
    _prepare(out, trials, chances, work, n)
    small = large = int32(0)
    for i in range(n):
        mean = work[_MEAN * STRIDE + i]
        small = int32(small | int32((mean > 0) & (mean < float32(_SMALL_MEAN))))
        large = int32(large | int32(not mean < float32(_SMALL_MEAN)))
    if large:
        _expand(words, work, n)
    if small:
        _sum_terms(words, work, n)
    elif not large:
        return False
    undecided = int32(0)
    for i in range(n):
        offset = select(work[_MEAN * STRIDE + i] == 0, float32(0), work[_OFFSET * STRIDE + i])
        work[_OFFSET * STRIDE + i] = select(work[_CHANCE * STRIDE + i] < 0, -offset, offset)
        undecided = int32(undecided | int32(offset != offset))
    for i in range(n):
        out[i] += work[_OFFSET * STRIDE + i]
    return bool(undecided)


@part
def _normal_beyond(tail: float) -> float:
    """The z that a normal exceeds with the chance `tail`, by Halley's method from Hastings' approximation."""
    t = math.sqrt(-2 * math.log(tail))
    z = t - (2.30753 + 0.27061 * t) / (1 + (0.99229 + 0.04481 * t) * t)
    for _ in range(2):
        step = (math.erfc(z / math.sqrt(2)) / 2 - tail) * math.sqrt(2 * math.pi) * math.exp(z * z / 2)
        z += step / (1 - z * step / 2)
    return z


@inline
def _ratio(trials: float, odds: float, k: float, direction: float) -> float:
    """The chance of the count k + direction over that of k."""
    return (trials - k) * odds / (k + 1) if direction > 0 else k / ((trials - k + 1) * odds)


@part
def _summed_quantile(trials: float, p: float, tail: float, side: float) -> float:
    """The quantile with the chance `tail` beyond it on one `side`, +1 or -1, by adding up terms from that end."""
    odds, total, k, term = p / (1 - p), 1.0, 0.0, 1.0
    for direction in (-side, side):  # from the mean outwards, with its term as the unit
        k, term = floor(trials * p), 1.0
        while True:
            following = term * _ratio(trials, odds, k, direction)
            if not following > _NEGLIGIBLE * tail:
                break
            k, term, total = k + direction, following, total + following
    beyond = term
    while beyond < tail * total:
        term *= _ratio(trials, odds, k, -side)
        k, beyond = k - side, beyond + term
    return k


@inner
def binomial_quantile(trials: float, chance: float, word: int, finer: float) -> float:
    """One count; NaN if `chance` is no probability."""
    if not 0 <= chance <= 1:
        return math.nan
    side = 1.0 if word >= 0 else -1.0
    tail = ((2.0**31 - side * word) - side * finer) * 2.0**-32
    flip = chance > 0.5
    p, side = (1 - chance, -side) if flip else (chance, side)
    mean, count = trials * p, -1.0
    if mean >= _SMALL_MEAN:
        variance = mean * (1 - p)
        shift, error = _expansion(side * _normal_beyond(tail), p, math.sqrt(variance), 1.0)
        if floor(mean + shift - error) == floor(mean + shift + error) or variance > _MOST_SUMMED_VARIANCE:
            count = floor(mean + shift)
    if not 0 <= count <= trials:
        count = _summed_quantile(trials, p, tail, side) if mean > 0 else 0.0
    return trials - count if flip else count
