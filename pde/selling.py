"""Selling's decomposition: a covariance as Σ weight·e eᵀ over integer offsets e, with no negative weight.

Second differences along those offsets make a monotone scheme for correlated noise. Degenerate noise
would need offsets without bound, so beyond REACH nodes, or the grid's edge, the diagonal is raised
until shorter ones do. The Hamiltonian takes that addition back wherever the value is smooth.
"""

from stochepi.native.jit import inner
from stochepi.numerics.arrays import Array

REACH = 4  # nodes: longer offsets would add more error of their own than they save
_ROUNDING = 1e-13  # of the trace: a product this small is zero, or a degenerate covariance would never settle
_SLACK = 1e-9  # lets a correlation that just fits the room pass
_MOST_FLIPS = 6 * REACH  # flips lengthen the offsets, and more than this would take them beyond REACH
# The diagonal is raised by a share of the correlations that starts too small to matter, and grows by this factor.
_FIRST_RAISE, _RAISE_GROWTH = 1 / 1024, 4


@inner
def _product(a: Array, base: Array, d: int, i: int, j: int) -> float:
    result = 0.0
    for p in range(d):
        for q in range(d):
            result += base[i, p] * a[p, q] * base[j, q]
    return result


@inner
def _offset(base: Array, d: int, i: int, j: int, p: int) -> int:
    """Component `p` of the offset that is perpendicular to every vector of the superbase but i and j."""
    k = 0
    while k in (i, j):
        k += 1
    if d == 2:
        return int(base[k, 0] if p else -base[k, 1])
    other, q, r = 6 - i - j - k, (p + 1) % 3, (p + 2) % 3
    return int(base[k, q] * base[other, r] - base[k, r] * base[other, q])


@inner
def _reduce(a: Array, base: Array, d: int, room: Array) -> bool:
    """Makes the superbase obtuse for `a`, and says whether its offsets fit the room."""
    for p in range(d):
        for q in range(d):
            if abs(a[p, q]) > a[p, p] * max(room[q], 1) * (1 + _SLACK):
                return False  # no offsets within the room could carry so much correlation
    for i in range(d + 1):
        for p in range(d):
            base[i, p] = -1 if i == d else i == p
    noise = 0.0
    for p in range(d):
        noise += _ROUNDING * a[p, p]
    for _ in range(_MOST_FLIPS):
        obtuse, fits = True, True
        for i in range(d):
            for j in range(i + 1, d + 1):
                product = _product(a, base, d, i, j)
                if product > noise:
                    obtuse = False
                    for p in range(d):
                        for k in range(d + 1):
                            if k != i and k != j:
                                base[k, p] += (4 - d) * base[i, p]
                        base[i, p] = -base[i, p]
                        if d == 2 and abs(base[3 - i - j, p]) > REACH:
                            return False
                elif product < -noise:
                    for p in range(d):
                        fits &= abs(_offset(base, d, i, j, p)) <= max(room[p], 1)
        if obtuse:
            return fits
    return False


@inner
def decompose(a: Array, d: int, room: Array, base: Array, weights: Array, offsets: Array) -> None:
    """Writes the weights and offsets that lie along no axis. `a` is changed; `base` is scratch."""
    for k in range(len(weights)):
        weights[k] = 0
    for p in range(d):
        for q in range(d):
            if p != q and min(room[p], room[q]) == 0:
                a[p, q] = 0  # on a reflecting wall the mixed derivative vanishes
    added, wanted = 0.0, _FIRST_RAISE
    while not _reduce(a, base, d, room):
        if added > 1:
            return
        for p in range(d):
            for q in range(d):
                a[p, p] += (wanted - added) * abs(a[p, q]) * (p != q)
        added, wanted = wanted, _RAISE_GROWTH * wanted
    k = 0
    for i in range(d):
        for j in range(i + 1, d + 1):
            moved, fits = 0, True
            for p in range(d):
                offsets[k, p] = _offset(base, d, i, j, p)
                moved += offsets[k, p] != 0
                fits &= abs(offsets[k, p]) <= room[p]
            weight = -_product(a, base, d, i, j)
            if moved > 1 and fits and weight > 0:
                weights[k] = weight
                k += 1
