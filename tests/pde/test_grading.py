"""The nodes of an axis of whole people."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stochepi.pde.grading import Span


@settings(max_examples=200)
@given(st.floats(0.3, 9), st.floats(0, 1), st.integers(5, 600), st.tuples(st.booleans(), st.booleans()))
def test_nodes_are_distinct_whole_numbers_that_span_the_range(decades, share, size, exits):
    high = round(10**decades)
    axis = Span("I", 0, high, round(high**share), False, True, exits, True, False).axis(size)
    assert (axis.nodes[0], axis.nodes[-1]) == (0, high) and (np.diff(axis.nodes) >= 1).all()
    assert 0.9 * min(size, high + 1) - 1 <= axis.size <= size and axis.complete == (high < size)


def test_a_few_cases_among_a_billion_start_on_a_node_with_nodes_one_apart_below():
    axis = Span("I", 0, 1e9, 37, False, True, (True, False), False, False).axis(129)
    assert axis.counts[:4] == (0, 1, 2, 3) and 37 in axis.counts
