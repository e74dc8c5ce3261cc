"""Newton's step for a programme in stages, by a Riccati recursion. Its work grows with the stages, and no faster.

The step d minimises ½ dᵀW d + rᵀd under the linearised equations of the stages. A stage has four points. The first
is the last of the stage before, and the states X at the other three follow from its equations: A dX = B v - c.
Here v holds the states that enter, the unknowns of the whole run, the controls at both ends, and the kinks.

With dX written in terms of v, each stage has a small dense Hessian Q. From the last stage to the first, the unknowns
that no earlier stage reads are eliminated from it, and what is left is handed back. A pivot that is not positive
shows that the step would be no minimum.

With a contact matrix these blocks are dense, and a general sparse solver takes hundreds of times as long over them.
"""

from typing import NamedTuple

from stochepi.native.instructions import fma
from stochepi.native.jit import inline, inner, kernel
from stochepi.numerics.arrays import Array

POINTS = 4  # of a stage
_GOOD_PIVOT = 0.1  # of the largest in its column: such a pivot stays in its place, which keeps the zeros of A


class Layout(NamedTuple):
    """Where the unknowns are. The states come first among them all, over (point, state), and first in v."""

    states: int
    slots: Array  # over (stage, entry of v): its place among all the unknowns
    kept: Array  # per stage: how many entries of v are settled before it
    # The inputs of a point, after its states, are each a mix of two entries of v.
    reads: Array  # over (point, input, 2): those entries
    shares: Array  # over (kind, point, input, 2): their weights
    kinds: Array  # per stage
    jacobian: Array  # over (entry, 2): the state and the input of each entry of `Slopes.changes`
    hessian: Array  # over (entry, 2): the two inputs of each entry of `Slopes.hessian`


class Slopes(NamedTuple):
    """A programme's derivatives. An equation is a mix of a state's values at the four points, less its changes."""

    mixes: Array  # over (stage, state, equation, point)
    changes: Array  # over (stage, point, entry). That at the first point is in all three equations
    hessian: Array  # over (stage, point, entry) of its upper half
    diagonal: Array  # per unknown: what it adds to the Hessian


class Factors(NamedTuple):
    """What the recursion keeps, over stages. The rows of A and Z run over (state, point)."""

    a: Array  # as L and U
    swaps: Array
    z: Array  # the inverse of A, times B
    q: Array  # of the stage alone: its lower half
    eliminated: Array  # Q with what later stages hand back, after elimination
    inputs: Array  # scratch, over (input, entry of v): the slopes of a point's inputs
    product: Array  # scratch of that shape


class Step(NamedTuple):
    """The answer to one right side, and scratch."""

    unknowns: Array
    multipliers: Array  # over (stage, row of A)
    x: Array  # over (stage, row of A): dX where v is zero, and in the end dX
    slope: Array  # over (stage, entry of v): that of the cost from the stage on
    v: Array  # over (2, entry of v): a stage's step, and a slope
    point: Array  # over (2, input): a point's step, and the Hessian times it


@inline
def _add(target: Array, factor: float, row: Array) -> None:
    for i in range(len(target)):
        target[i] = fma(factor, row[i], target[i])


@inner
def _dot(a: Array, b: Array, first: int, end: int) -> float:
    a, b = a[first:end], b[first:end]
    p = q = r = s = 0.0  # four sums, which need not wait for one another
    for k in range(len(a) // 4):
        p, q = fma(a[4 * k], b[4 * k], p), fma(a[4 * k + 1], b[4 * k + 1], q)
        r, s = fma(a[4 * k + 2], b[4 * k + 2], r), fma(a[4 * k + 3], b[4 * k + 3], s)
    for i in range(len(a) // 4 * 4, len(a)):
        p += a[i] * b[i]
    return p + q + r + s


@inner
def _add_rows(target: Array, factors: Array, rows: Array, first: int, end: int, sign: float) -> None:
    """Adds those rows times their factors. Four at a time, since storing the target costs more than the arithmetic."""
    rest = first + (end - first) // 4 * 4
    for k in range(first, rest, 4):
        a, b, c, d = sign * factors[k], sign * factors[k + 1], sign * factors[k + 2], sign * factors[k + 3]
        if a or b or c or d:
            p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            for i in range(len(target)):
                target[i] = fma(a, p[i], fma(b, q[i], fma(c, r[i], fma(d, s[i], target[i]))))
    for k in range(rest, end):
        if factors[k]:
            _add(target, sign * factors[k], rows[k])


@inner
def _fill(target: Array, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inner
def _copy(target: Array, row: Array) -> None:
    for i in range(len(target)):
        target[i] = row[i]


@inner
def _swap(a: Array, b: Array) -> None:
    for i in range(len(a)):
        a[i], b[i] = b[i], a[i]


@inline
def _spread(layout: Layout, k: int, point: int, read: int, amount: float, v: Array) -> None:
    """Adds an amount to the entries of v that an input reads, each by its share."""
    i = read - layout.states
    v[layout.reads[point, i, 0]] += amount * layout.shares[layout.kinds[k], point, i, 0]
    v[layout.reads[point, i, 1]] += amount * layout.shares[layout.kinds[k], point, i, 1]


@inner
def _write_equations(layout: Layout, slopes: Slopes, k: int, a: Array, b: Array) -> None:
    n = layout.states
    for row in range(3 * n):
        state, equation = row // 3, row % 3
        _fill(a[row], 0.0)
        _fill(b[row], 0.0)
        b[row, state] = -slopes.mixes[k, state, equation, 0]
        for j in range(3):
            a[row, 3 * state + j] = slopes.mixes[k, state, equation, j + 1]
    for point in range(POINTS):
        for entry in range(len(layout.jacobian)):
            slope, state, read = slopes.changes[k, point, entry], layout.jacobian[entry, 0], layout.jacobian[entry, 1]
            if not slope:
                continue
            for row in range(3 * state + max(point - 1, 0), 3 * state + (point or 3)):
                if read >= n:
                    _spread(layout, k, point, read, slope, b[row])
                elif point:
                    a[row, 3 * read + point - 1] -= slope
                else:
                    b[row, read] += slope


@inner
def _divide(a: Array, swaps: Array, b: Array) -> None:
    """Turns A into its factors, and B into Z, by Gauss's elimination."""
    size = len(a)
    for i in range(size):
        best = i
        for row in range(i + 1, size):
            if abs(a[row, i]) > abs(a[best, i]):
                best = row
        swaps[i] = best if abs(a[i, i]) < _GOOD_PIVOT * abs(a[best, i]) else i
        if swaps[i] != i:
            _swap(a[i], a[best])
            _swap(b[i], b[best])
        for row in range(i + 1, size):
            if a[row, i]:
                a[row, i] /= a[i, i]
                _add(a[row, i + 1 :], -a[row, i], a[i, i + 1 :])
    for i in range(size):
        _add_rows(b[i], a[i], b, 0, i, -1.0)
    for i in range(size - 1, -1, -1):
        _add_rows(b[i], a[i], b, i + 1, size, -1.0)
        inverse = 1 / a[i, i]
        for column in range(b.shape[1]):
            b[i, column] *= inverse


@inner
def _write_inputs(layout: Layout, k: int, point: int, z: Array, inputs: Array) -> None:
    n = layout.states
    for state in range(n):
        if point:
            _copy(inputs[state], z[3 * state + point - 1])
        else:
            _fill(inputs[state], 0.0)
            inputs[state, state] = 1.0
    for i in range(n, len(inputs)):
        _fill(inputs[i], 0.0)
        _spread(layout, k, point, i, 1.0, inputs[i])


@inner
def _add_square(q: Array, inputs: Array, product: Array, count: int, column: Array) -> None:
    """Adds the lower half of inputsᵀ · product, over their first rows."""
    for i in range(len(q)):
        for row in range(count):
            column[row] = inputs[row, i]
        _add_rows(q[i, : min((i + 8) // 8 * 8, len(q))], column, product, 0, count, 1.0)  # in whole vectors


@kernel
def condense(layout: Layout, slopes: Slopes, factors: Factors, column: Array) -> None:
    """Finds each stage's Z and Q. `column` is scratch, with an entry for each input."""
    n, inputs, product = layout.states, factors.inputs, factors.product
    for k in range(len(layout.kept)):
        q, z = factors.q[k], factors.z[k]
        _write_equations(layout, slopes, k, factors.a[k], z)
        _divide(factors.a[k], factors.swaps[k], z)
        for i in range(len(q)):
            _fill(q[i], 0.0)
            if i >= layout.kept[k]:
                q[i, i] = slopes.diagonal[layout.slots[k, i]]
        for point in range(POINTS):
            hessian = slopes.hessian[k, point]
            if not (point or _dot(hessian, hessian, 0, len(hessian))):
                continue
            _write_inputs(layout, k, point, z, inputs)
            for i in range(len(product)):
                _fill(product[i], 0.0)
                if point and i < n:
                    _add(product[i], slopes.diagonal[(3 * k + point) * n + i], inputs[i])
            for entry in range(len(hessian)):
                if hessian[entry]:
                    i, j = layout.hessian[entry, 0], layout.hessian[entry, 1]
                    for _ in range(1 if i == j else 2):
                        if j < n:
                            _add(product[i], hessian[entry], inputs[j])
                        else:
                            _spread(layout, k, point, j, hessian[entry], product[i])
                        i, j = j, i
            _add_square(q, inputs, product, len(inputs), column)


@kernel
def eliminate(layout: Layout, factors: Factors, column: Array, shift: float) -> bool:
    """The recursion, with `shift` added to the curvature of all but the states. False if there is no minimum."""
    inputs, product, last = factors.inputs, factors.product, len(layout.kept) - 1
    for k in range(last, -1, -1):
        q, kept = factors.eliminated[k], layout.kept[k]
        for i in range(len(q)):
            _copy(q[i], factors.q[k, i])
        if k < last:
            later, count = factors.eliminated[k + 1], layout.kept[k + 1]
            _write_inputs(layout, k, 3, factors.z[k], inputs)
            for i in range(count):
                _fill(product[i], 0.0)
                _add_rows(product[i], later[i], inputs, 0, count, 1.0)
            _add_square(q, inputs, product, count, column)
        for i in range(len(q) - 1, kept - 1, -1):
            q[i, i] += shift
            if not q[i, i] > 0:
                return False
            for row in range(i):
                if q[i, row]:
                    _add(q[row, : row + 1], -q[i, row] / q[i, i], q[i])
        for i in range(kept):
            for j in range(i):
                q[j, i] = q[i, j]
    return True


@inner
def _add_curvature(layout: Layout, slopes: Slopes, factors: Factors, step: Step, k: int) -> None:
    """Adds the slope at the step of the cost from stage k on: in X to `multipliers`, and in v to `v[1]`."""
    n, moved, slope = layout.states, step.point[0], step.point[1]
    shares, in_x, v, in_v = layout.shares[layout.kinds[k]], step.multipliers[k], step.v[0], step.v[1]
    for point in range(POINTS):
        for i in range(len(moved)):
            if i >= n:
                left, right = v[layout.reads[point, i - n, 0]], v[layout.reads[point, i - n, 1]]
                moved[i] = shares[point, i - n, 0] * left + shares[point, i - n, 1] * right
            else:
                moved[i] = step.x[k, 3 * i + point - 1] if point else v[i]
            slope[i] = slopes.diagonal[(3 * k + point) * n + i] * moved[i] if point and i < n else 0.0
        for entry in range(len(layout.hessian)):
            bend = slopes.hessian[k, point, entry]
            if bend:
                i, j = layout.hessian[entry, 0], layout.hessian[entry, 1]
                slope[i] += bend * moved[j]
                if i != j:
                    slope[j] += bend * moved[i]
        if point == 3 and k + 1 < len(layout.kept):
            count = layout.kept[k + 1]
            _add(slope[:count], 1.0, step.slope[k + 1])
            _add_rows(slope[:count], moved, factors.eliminated[k + 1], 0, count, 1.0)
        for i in range(len(moved)):
            if i >= n:
                _spread(layout, k, point, i, slope[i], in_v)
            elif point:
                in_x[3 * i + point - 1] += slope[i]
            else:
                in_v[i] += slope[i]


@inner
def _solve(a: Array, swaps: Array, x: Array) -> None:
    for i in range(len(x)):
        x[i], x[swaps[i]] = x[swaps[i]], x[i]
    for i in range(len(x)):
        x[i] -= _dot(a[i], x, 0, i)
    for i in range(len(x) - 1, -1, -1):
        x[i] = (x[i] - _dot(a[i], x, i + 1, len(x))) / a[i, i]


@inner
def _solve_transposed(a: Array, swaps: Array, x: Array) -> None:
    for i in range(len(x)):
        x[i] /= a[i, i]
        _add(x[i + 1 :], -x[i], a[i, i + 1 :])
    for i in range(len(x) - 1, -1, -1):
        _add(x[:i], -x[i], a[i])
    for i in range(len(x) - 1, -1, -1):
        x[i], x[swaps[i]] = x[swaps[i]], x[i]


@kernel
def substitute(layout: Layout, slopes: Slopes, factors: Factors, gradient: Array, defects: Array, step: Step) -> None:
    """The step for a gradient, and for `defects` over (stage, row of A). `step` must hold zeros."""
    n, stages, v, in_v = layout.states, len(layout.kept), step.v[0], step.v[1]
    for k in range(stages - 1, -1, -1):
        q, kept, slope = factors.eliminated[k], layout.kept[k], step.slope[k]
        _add(step.x[k], -1.0, defects[k])
        _solve(factors.a[k], factors.swaps[k], step.x[k])
        for row in range(3 * n):
            step.multipliers[k, row] = gradient[(3 * k + 1 + row % 3) * n + row // 3]
        for i in range(len(v)):
            in_v[i] = gradient[layout.slots[k, i]] if i >= kept else 0.0
        _add_curvature(layout, slopes, factors, step, k)
        _copy(slope, in_v)
        _add_rows(slope, step.multipliers[k], factors.z[k], 0, 3 * n, 1.0)
        for i in range(len(v) - 1, kept - 1, -1):
            _add(slope[:i], -slope[i] / q[i, i], q[i])
    for k in range(stages):
        q, kept = factors.eliminated[k], layout.kept[k]
        for i in range(len(v)):
            if i >= kept:
                step.unknowns[layout.slots[k, i]] = -(step.slope[k, i] + _dot(q[i], v, 0, i)) / q[i, i]
            v[i] = step.unknowns[layout.slots[k, i]]
        for row in range(3 * n):
            place = (3 * k + 1 + row % 3) * n + row // 3
            step.x[k, row] += _dot(factors.z[k, row], v, 0, len(v))
            step.unknowns[place], step.multipliers[k, row] = step.x[k, row], gradient[place]
        _add_curvature(layout, slopes, factors, step, k)
        _solve_transposed(factors.a[k], factors.swaps[k], step.multipliers[k])
        for row in range(3 * n):
            step.multipliers[k, row] *= -1
