"""Looped code, against numpy and against straight code."""

import dataclasses
import pickle

import numpy as np
import pytest

from stochepi.expressions.tree import (
    Expr,
    apply,
    array_leaf,
    at_least,
    evaluate_all,
    maximum,
    minimum,
    num,
    total,
    var,
    weighted_sum,
    where,
)
from stochepi.native import statements
from stochepi.native.code import address, nanoseconds, shared_numbers
from stochepi.native.instructions import address_of, call
from stochepi.native.jit import kernel
from stochepi.native.source import GROUP, LANES, STRIDE, Frame, numbered

SHARED = {"a": 0.7, "b": -1.3}


@kernel
def _call(at, w, z, p, groups):
    call(at, address_of(w), address_of(z), address_of(p), groups)


def frame_of(size):
    return Frame(numbered(f"x{k}" for k in range(size)), numbered(SHARED), ("z0", "z1"), looped=True)


def ran(frame, assignments, w, z, *, loop=True, groups=2):
    code, w = pickle.loads(pickle.dumps(frame.source(assignments, loop=loop))), w.copy()
    _call(address(code), w, z, shared_numbers(SHARED.values(), [code]), groups)
    return w


def data_for(frame, random):
    return random.normal(size=(len(frame.rows), STRIDE)), random.normal(size=(2, LANES)).astype(np.float32)


def check(frame, assignments, random, *, loop):
    w, z = data_for(frame, random)
    columns = 2 * GROUP if loop else 1
    point = SHARED | dict(
        zip([*frame.rows, *frame.normals], [*w[:, :columns], *z[:, :columns].astype(float)], strict=True)
    )
    expected = w.copy()
    for name, value in zip(assignments, evaluate_all(assignments.values(), point), strict=True):
        expected[frame.rows[name], :columns] = value
    np.testing.assert_allclose(ran(frame, assignments, w, z, loop=loop), expected, rtol=1e-9, atol=1e-9)


def random_assignments(frame, random, size, ops, *, loop):
    """Terms that are used once, often or never, assigned to rows that others read."""
    nodes = [*map(var, [*frame.rows, *SHARED, *(frame.normals if loop else ())]), num(0.25), num(-3)]

    def pick():
        return nodes[-1 - min(random.geometric(0.3) - 1, 5)] if random.random() < 0.5 else random.choice(nodes)

    for op in random.choice(ops, size):
        if op == "sum":
            count = random.integers(2, 20)
            nodes.append(weighted_sum((random.normal(size=count) / count).tolist(), [pick() for _ in range(count)]))
        elif op in ("held", "interpolated"):
            nodes.append(apply(op, array_leaf(np.sort(random.normal(size=5))), array_leaf(random.random(5)), pick()))
        else:
            nodes.append(apply(op, *(pick() for _ in range({"where": 3, "tanh": 1, "neg": 1}.get(op, 2)))))
    return {name: pick() for name in frame.rows if random.random() < 0.8}


@pytest.mark.parametrize("loop", [True, False])
def test_random_trees_give_what_numpy_gives(loop, monkeypatch):
    monkeypatch.setattr(statements, "_MOST_SHAPES", 0)  # single operations, so that few functions are compiled
    for seed in range(40):
        random, frame = np.random.default_rng(seed), frame_of(12)
        ops = ["-", "-", "max", "sum", "held", "interpolated"]
        check(frame, random_assignments(frame, random, 60, ops, loop=loop), random, loop=loop)


def ring(size, reach=2):
    """Each row changes by its neighbours and by a total, and is limited by the new value of the one before."""
    x = [var(f"x{k}") for k in range(size)]
    everyone, previous, assignments = total(x), x[-1], {}
    for k in range(size):
        near = weighted_sum([0.1 + k / size] * reach, [x[(k + j + 1) % size] / var("b") for j in range(reach)])
        change = var("a") * near * x[k] + apply("mod", x[k], 0.3 + k) - apply("**", apply("ceil", x[k]), 2)
        previous = assignments[f"x{k}"] = minimum(change + everyone * 0.01, previous + 1)
    return assignments


@pytest.mark.parametrize("loop", [True, False])
def test_the_source_is_the_same_for_any_size_and_any_numbers(loop):
    small, large = frame_of(5).source(ring(5), loop=loop), frame_of(500).source(ring(500, 7), loop=loop)
    assert (small.source, set(small.pieces)) == (large.source, set(large.pieces))
    assert nanoseconds(large) > 75 * nanoseconds(small)
    check(frame_of(500), ring(500, 7), np.random.default_rng(0), loop=loop)


def test_a_long_sequence_needs_little_room():
    assert frame_of(500).source(ring(500)).room < 60 * STRIDE


@pytest.mark.parametrize("loop", [True, False])
@pytest.mark.parametrize("size", [3, 18, 101])
def test_a_full_matrix_multiplies_the_rows_that_it_replaces(size, loop):
    frame, random = frame_of(size), np.random.default_rng(size)
    x = [var(name) for name in frame.rows]
    check(frame, {name: weighted_sum(random.random(size).tolist(), x) for name in frame.rows}, random, loop=loop)


def test_a_column_has_the_same_bits_however_many_run():
    frame = frame_of(40)
    w, z = data_for(frame, np.random.default_rng(0))
    few, many = (ran(frame, ring(40, 20), w, z, groups=groups) for groups in (1, LANES // GROUP))
    np.testing.assert_array_equal(few[:, :GROUP], many[:, :GROUP])


@pytest.mark.parametrize("loop", [True, False])
def test_rows_are_swapped_and_nan_spreads_as_in_straight_code(loop):
    x, frame = [var(f"x{k}") for k in range(7)], frame_of(7)
    trees: list[Expr] = [x[1], x[0], maximum(x[1], x[0]), at_least(x[1], x[0]), where(x[0], 1, x[1]), num(2), x[6]]
    assignments = dict(zip(frame.rows, trees, strict=True))
    w, z = data_for(frame, np.random.default_rng(0))
    w[0, ::2] = np.nan
    straight = dataclasses.replace(frame, looped=False)
    np.testing.assert_array_equal(ran(frame, assignments, w, z, loop=loop), ran(straight, assignments, w, z, loop=loop))
