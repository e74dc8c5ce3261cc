"""Places a directed graph in columns, after Sugiyama, Tagawa and Toda. Lengths are in points, and y runs down.

Nodes stand in the even columns. A link has a place of its own in each column that it crosses, and its caption takes one
of those. Links bend only in the gaps between columns, so none can run through a node or a caption.
"""

import collections
import graphlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

Point = tuple[float, float]

_PORT_GAP = 9.0  # between links at the side of a box: an arrowhead and a little more
_ROW_GAP = 12.0  # between places in a column
_LEAST_COLUMN_GAP, _STEEPEST = 13.0, 3.5  # a gap widens with the height that its links climb, up to this slope
_LEAST_ROW = 450.0  # of nodes without links: about the width of a page
_SWEEPS = 4  # of reordering the columns; small graphs settle in two or three
_TRIED_STEPS = 600  # shuffled starts times steps: some twenty starts for a usual model, and none for a huge one
_COMPACTNESS = 1e-3  # the pull of each place on its neighbour in the column, beside a link's wish to be level


@dataclass(eq=False)
class Place:
    """Room in a column: a box, and what stands above and below it."""

    width: float = 0.0
    box_width: float = 0.0
    box_height: float = 0.0
    above: float = 0.0
    below: float = 0.0
    has_ports: bool = False  # whether links meet its sides apart, and not all at its middle
    column: int = 0
    x: float = 0.0
    y: float = 0.0


@dataclass(eq=False)
class Link:
    """A line between two nodes. Its `caption` stands on it."""

    source: Place
    target: Place
    caption: Place
    # From its left end to its right: pairs of points, level within a pair, and to be joined by a bend between pairs.
    stretches: list[tuple[Point, Point]] = field(default_factory=list)

    @property
    def runs_back(self) -> bool:
        """Whether it points left."""
        return self.source.column > self.target.column


@dataclass(eq=False)
class _Step:
    """A link's way from one column to the next. The offsets are those of its ends from the middles of the places."""

    left: Place
    right: Place
    weight: float  # of its wish to be level
    left_offset: float = 0.0
    right_offset: float = 0.0


def lay_out(nodes: Sequence[Place], links: Sequence[Link]) -> None:
    """Gives each node and caption its position, and each link its stretches. Nodes without links go below the rest."""
    ends = {end for link in links for end in (link.source, link.target)}
    width, height = _lay_out_linked([node for node in nodes if node in ends], links) if links else (0.0, -_ROW_GAP)
    rows: list[list[Place]] = [[]]
    for node in (node for node in nodes if node not in ends):
        left = sum(other.width + _ROW_GAP for other in rows[-1])
        if rows[-1] and left + node.width > max(width, _LEAST_ROW):
            rows, left = [*rows, []], 0.0
        node.x = left + node.width / 2
        rows[-1].append(node)
    for row in filter(None, rows):
        y = height + _ROW_GAP + max(node.above + node.box_height / 2 for node in row)
        height = y + max(node.below + node.box_height / 2 for node in row)
        for node in row:
            node.y = y


def _lay_out_linked(nodes: Sequence[Place], links: Sequence[Link]) -> tuple[float, float]:
    """Returns the width and the height that they take."""
    _choose_columns(nodes, links)
    ways = {link: _steps(link) for link in links}
    steps = [step for way in ways.values() for step in way]
    columns: list[list[Place]] = [[] for _ in range(1 + max(node.column for node in nodes))]
    # Ties keep this order, which puts the links that run back above the nodes, and the others below.
    back = [step.right for link in links if link.runs_back for step in ways[link][:-1]]
    forth = [step.right for link in links if not link.runs_back for step in ways[link][:-1]]
    for place in [*back, *nodes, *forth]:
        columns[place.column].append(place)
    _untangle(columns, steps)
    _part_ports(columns, steps)
    _choose_heights(columns, steps)
    sides = _choose_widths(columns, steps)
    for link, way in ways.items():
        first, last = way[0].left, way[-1].right
        y = first.y + way[0].left_offset
        link.stretches = [((first.x + first.box_width / 2, y), (sides[first.column][1], y))]
        for step in way:
            (left, right), y = sides[step.right.column], step.right.y + step.right_offset
            link.stretches.append(((left, y), (last.x - last.box_width / 2 if step.right is last else right, y)))
    return sides[-1][1], max(place.y + place.box_height / 2 + place.below for column in columns for place in column)


def _choose_columns(nodes: Sequence[Place], links: Sequence[Link]) -> None:
    """Puts each node to the right of its sources. Where links form a circle, the order of the nodes decides."""
    position = {node: k for k, node in enumerate(nodes)}
    before: dict[Place, set[Place]] = {node: set() for node in nodes}

    def prefer(left: Place, right: Place) -> None:
        if right in _ancestors(left, before):
            left, right = right, left
        before[right].add(left)

    for link in sorted(links, key=lambda link: position[link.source] > position[link.target]):
        if link.source.has_ports and link.target.has_ports:
            prefer(link.source, link.target)
    for dot in (node for node in nodes if not node.has_ports):
        # It stands between its sources and its targets, whichever way the flow runs.
        lefts = [link.source for link in links if link.target is dot]
        rights = [link.target for link in links if link.source is dot]
        if rights and any(_ancestors(source, before) >= set(rights) for source in lefts):
            lefts, rights = rights, lefts
        for pair in [*((left, dot) for left in lefts), *((dot, right) for right in rights)]:
            prefer(*pair)
    order = list(graphlib.TopologicalSorter(before).static_order())
    for node in order:
        node.column = max((earlier.column + 2 for earlier in before[node]), default=0)
    for node in reversed(order):
        later = [other.column for other in nodes if node in before[other]]
        if len(later) > len(before[node]):  # moving right then shortens more links than it lengthens
            node.column = min(later) - 2


def _ancestors(node: Place, before: dict[Place, set[Place]]) -> set[Place]:
    found, latest = set[Place](), {node}
    while latest:
        found |= latest
        latest = {earlier for place in latest for earlier in before[place]} - found
    return found


def _steps(link: Link) -> list[_Step]:
    left, right = sorted([link.source, link.target], key=lambda node: node.column)
    between = [Place(column=column) for column in range(left.column + 1, right.column)]
    middle = len(between) // 2
    link.caption.column, between[middle] = between[middle].column, link.caption
    # The main chain comes first: short links forwards. Then a long link would rather bend at its ends than midway.
    at_ends = 4.0 if len(between) == 1 and not link.runs_back else 1.0
    pairs = itertools.pairwise([left, *between, right])
    return [_Step(a, b, at_ends if a is left or b is right else 8.0) for a, b in pairs]


def _untangle(columns: list[list[Place]], steps: Sequence[_Step]) -> None:
    """Reorders the columns for few crossings: by the mean rows of neighbours and by swaps, from several starts."""
    lefts, rights = collections.defaultdict(list), collections.defaultdict(list)
    for step in steps:
        lefts[step.right].append(step.left)
        rights[step.left].append(step.right)
    row = {place: k for column in columns for k, place in enumerate(column)}

    def crossed(upper: Place, lower: Place, sides: Sequence[dict[Place, list[Place]]] = (lefts, rights)) -> int:
        return sum(row[a] > row[b] for side in sides for a in side[upper] for b in side[lower])

    def crossings() -> int:
        return sum(crossed(a, b, [rights]) for column in columns for a, b in itertools.combinations(column, 2))

    def swap() -> bool:
        improved = False
        for column in columns:
            for k in range(len(column) - 1):
                upper, lower = column[k : k + 2]
                if crossed(lower, upper) < crossed(upper, lower):
                    column[k : k + 2], row[lower], row[upper], improved = [lower, upper], k, k + 1, True
        return improved

    best, fewest = [list(column) for column in columns], crossings()
    random = np.random.default_rng(0)
    for sweep in range(_SWEEPS * (1 + _TRIED_STEPS // len(steps))):
        if not fewest:
            break
        if sweep and sweep % _SWEEPS == 0:
            for column in columns:
                column[:] = [column[k] for k in random.permutation(len(column))]
                row |= {place: k for k, place in enumerate(column)}
        side, in_turn = (rights, columns[::-1]) if sweep % 2 else (lefts, columns)
        for column in in_turn:
            # A place with no neighbour on that side keeps its row.
            moving = [place for place in column if side[place]]
            in_order = iter(sorted(moving, key=lambda p: sum(row[other] for other in side[p]) / len(side[p])))
            column[:] = [next(in_order) if side[place] else place for place in column]
            row |= {place: k for k, place in enumerate(column)}
        while swap():
            pass
        if (count := crossings()) < fewest:
            best, fewest = [list(column) for column in columns], count
    columns[:] = best


def _part_ports(columns: Sequence[Sequence[Place]], steps: Sequence[_Step]) -> None:
    """Spreads the links over the sides of each box, the weightiest at the middle, and makes the box tall enough."""
    row = {place: k for column in columns for k, place in enumerate(column)}

    def offsets(place: Place, side: Sequence[_Step]) -> list[float]:
        centre = (len(side) - 1) / 2
        near_centre = [k for k in range(len(side)) if abs(k - centre) <= 1]
        middle = max(near_centre, key=lambda k: (side[k].weight, -abs(k - centre)), default=0)
        result = [_PORT_GAP * (k - middle) for k in range(len(side))]
        place.box_height = max([place.box_height, *(2 * (abs(offset) + _PORT_GAP) for offset in result)])
        return result

    for place in (place for place in row if place.has_ports):
        arriving = sorted((step for step in steps if step.right is place), key=lambda step: row[step.left])
        for step, offset in zip(arriving, offsets(place, arriving), strict=True):
            step.right_offset = offset
        leaving = sorted((step for step in steps if step.left is place), key=lambda step: row[step.right])
        for step, offset in zip(leaving, offsets(place, leaving), strict=True):
            step.left_offset = offset


def _choose_heights(columns: Sequence[Sequence[Place]], steps: Sequence[_Step]) -> None:
    """Minimises the weighted climbs of the steps, as a linear programme in the heights and the climbs' sizes."""
    index = {place: k for k, place in enumerate(place for column in columns for place in column)}
    costs = np.array([_COMPACTNESS**2] * len(index) + [step.weight for step in steps])
    rows: list[tuple[dict[int, float], float]] = []  # each: the sum of coefficients times unknowns <= a bound
    for column in columns:
        rows += [({index[top]: -1}, -top.above - top.box_height / 2) for top in column[:1]]
        for upper, lower in itertools.pairwise(column):
            apart = upper.below + (upper.box_height + lower.box_height) / 2 + lower.above + _ROW_GAP
            rows.append(({index[upper]: 1, index[lower]: -1}, -apart))
            costs[[index[upper], index[lower]]] += [-_COMPACTNESS, _COMPACTNESS]
    for k, step in enumerate(steps, len(index)):
        for sign in (1, -1):
            terms = {index[step.left]: sign, index[step.right]: -sign, k: -1.0}
            rows.append((terms, sign * (step.right_offset - step.left_offset)))
    matrix = sparse.lil_array((len(rows), len(costs)))
    for k, (terms, _) in enumerate(rows):
        for unknown, coefficient in terms.items():
            matrix[k, unknown] = coefficient
    heights = linprog(costs, matrix, [bound for _, bound in rows]).x
    for place, k in index.items():
        place.y = heights[k]


def _choose_widths(columns: Sequence[Sequence[Place]], steps: Sequence[_Step]) -> list[tuple[float, float]]:
    """Sets the columns side by side, and returns the left and right side of each."""
    gaps = [_LEAST_COLUMN_GAP] * len(columns)
    for step in steps:
        climb = abs(step.left.y + step.left_offset - step.right.y - step.right_offset)
        gaps[step.left.column] = max(gaps[step.left.column], climb / _STEEPEST)
    sides, left = [], 0.0
    for column, gap in zip(columns, gaps, strict=True):
        width = max((place.width for place in column), default=0.0)
        for place in column:
            place.x = left + width / 2
        sides.append((left, left + width))
        left += width + gap
    return sides
