"""The flow diagram of a model. It is measured in points with y running down, and then scaled to its axes as a whole."""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Circle, FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from stochepi.errors import ModelError
from stochepi.model.model import Model
from stochepi.model.problem import Problem
from stochepi.plot.flow_graph import Compartment, FlowGraph, Note, Transfer, flow_graph
from stochepi.plot.flow_layout import Link, Place, Point, lay_out
from stochepi.plot.style import BLUE, GREY, RED, escaped, wrapped

_MOST_BOXES, _MOST_ARROWS = 60, 150  # beyond these no page could show the rates
_MOST_NOTES = 16
_LARGEST_INCHES = 40  # a larger diagram is scaled down, or its image would take hundreds of megabytes
_POINTS_PER_INCH = 72
_NAME_SIZE, _TEXT_SIZE, _LINE_HEIGHT = 13.0, 9.0, 1.3  # points, and the last in units of the font's size
_RATE_LETTERS, _RATE_LINES = 24, 5  # a rate is broken into lines, since the width of the diagram is that of its rates
_SLACK = 5  # letters by which one of them may exceed their mean length
_ROUNDED_UP = 1.05  # text on a screen is this much wider than its outline, since letters take whole pixels
_BOX_LETTERS, _LEAST_NOTE_LETTERS = 16, 70
_LEAST_BOX, _PADDING, _MARGIN = (44.0, 34.0), 7.0, 10.0
_STUB, _LOOP_WIDTH, _DOT = 26.0, 22.0, 6.0  # the length of a birth's or a death's arrow; a loop; where sources meet
_HEAD_LENGTH, _HEAD_WIDTH = 8.0, 6.0
_INK, _FILL = "#222222", "#E3EFF7"
# A rate may break after a space, * or /, though not in a short index; and at worst inside a long name.
_PIECES = re.compile(rf"(?:\[[^\]]{{0,8}}\]|[^\s*/]){{1,{_RATE_LETTERS}}}[*/]*\s*|\S\s*")


def flow_diagram(model: Model | Problem, *, ax: Axes | None = None, rates: bool = True) -> Axes:
    """A box for each state, and an arrow for each flow with its rate as written, unless `rates` is false.

    A name with groups is one box. What a control acts on is red. Drift, noise and events are listed below.
    """
    if isinstance(model, Problem):
        model = model.model
    if not isinstance(model, Model):
        raise ModelError(f"flow_diagram: expected a Model or a Problem, got a {type(model).__name__}.")
    graph = flow_graph(model)
    if len(graph.compartments) > _MOST_BOXES or len(graph.transfers) > _MOST_ARROWS:
        raise ModelError(
            f"flow_diagram: it draws up to {_MOST_BOXES} states and {_MOST_ARROWS} flows, and this model has "
            f"{len(graph.compartments)} and {len(graph.transfers)}. Write those that are alike as one, with groups."
        )
    nodes, links = _parts(graph, rates)
    lay_out([node.place for node in nodes], [link for link, _, _ in links])
    places = [node.place for node in nodes] + [link.caption for link, _, _ in links]
    width = max(place.x + place.width / 2 for place in places)
    height = max(
        *(place.y + place.box_height / 2 + place.below for place in places),
        *(y + _PADDING for link, _, _ in links for (_, y), _ in link.stretches),
        0.0,
    )
    notes = _note_lines(graph.notes if rates else (), width)
    top_of_notes = height + 2 * _PADDING
    if notes:
        width, height = max(width, *(note.width for note in notes)), top_of_notes + sum(note.height for note in notes)
    ax = _canvas(ax, width, height)
    for node in nodes:
        _draw_node(ax, node)
    for link, caption, has_head in links:
        _draw_link(ax, link, caption, has_head)
    for note in notes:
        note.write(ax, 0, top_of_notes, "left")
        top_of_notes += note.height
    return ax


class _ScaledText(Text):
    """Text whose size is in the units of the data, so that it shrinks and grows with the boxes."""

    size_in_data = _TEXT_SIZE

    def draw(self, renderer: RendererBase) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (self.size_in_data, 0)])
        self.get_fontproperties().set_size(abs(right - left) / renderer.points_to_pixels(1.0))
        super().draw(renderer)


@dataclass(frozen=True)
class _Caption:
    """Lines of text, already escaped."""

    text: str
    colour: str = _INK
    size: float = _TEXT_SIZE
    weight: str = "normal"

    @functools.cached_property
    def width(self) -> float:
        font = FontProperties(size=self.size, weight=self.weight)
        lines = self.text.replace(r"\$", "$").splitlines()
        widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
        return _ROUNDED_UP * max(widths, default=0.0)

    @property
    def height(self) -> float:
        return len(self.text.splitlines()) * self.size * _LINE_HEIGHT

    def write(self, ax: Axes, x: float, top: float, align: Literal["left", "center"] = "center") -> None:
        if self.text:
            text = _ScaledText(x, top + self.height / 2, self.text, color=self.colour, ha=align, va="center")
            text.set(fontsize=self.size, fontweight=self.weight, in_layout=False, clip_on=False)
            text.size_in_data = self.size
            ax.add_artist(text)


@dataclass(frozen=True)
class _Stub:
    """An arrow that touches one node only."""

    kind: Literal["birth", "death", "loop", "rate"]  # the last is no arrow, but a line from a dot to its rate
    caption: _Caption


@dataclass
class _Node:
    """A compartment's box, or with none the dot at which a flow's sources and targets meet."""

    compartment: Compartment | None
    colour: str = _INK
    stubs: list[_Stub] = field(default_factory=list)
    place: Place = field(default_factory=Place)

    @functools.cached_property
    def captions(self) -> list[_Caption]:
        """What the box holds."""
        if self.compartment is None:
            return []
        name = _Caption(wrapped(self.compartment.name, _BOX_LETTERS), size=_NAME_SIZE, weight="bold")
        lines = [_Caption(wrapped(line, _BOX_LETTERS)) for line in self.compartment.lines]
        return [name, *lines, _Caption(self.compartment.also, RED if self.compartment.controlled else GREY)]

    def row(self, below: bool) -> tuple[list[tuple[_Stub, float]], float]:
        """The stubs above or below the box, each with its distance from the middle; and their whole width."""
        stubs = [stub for stub in self.stubs if (stub.kind == "death") == below]
        widths = np.array([max(stub.caption.width, _LOOP_WIDTH) + 2 * _PADDING for stub in stubs])
        middles = widths.cumsum() - widths / 2 - widths.sum() / 2
        return list(zip(stubs, middles.tolist(), strict=True)), float(widths.sum())

    def measure(self) -> None:
        """Sets the sizes of its place."""
        place, (upper, upper_width), (lower, lower_width) = self.place, self.row(False), self.row(True)
        place.box_width = place.box_height = _DOT
        if self.compartment:
            reach = max((abs(x) + _LOOP_WIDTH / 2 for _, x in upper + lower), default=0.0)
            inside = max(2 * reach, *(caption.width for caption in self.captions))
            place.box_width = max(_LEAST_BOX[0], inside + 2 * _PADDING)
            place.box_height = max(_LEAST_BOX[1], sum(caption.height for caption in self.captions) + _PADDING)
            place.has_ports = True
        # Links are level beside a box, so that their heads meet it squarely.
        place.width = max(place.box_width + 2 * _HEAD_LENGTH, upper_width, lower_width)
        place.above = max((_STUB + stub.caption.height for stub, _ in upper), default=0.0)
        place.below = max((_STUB + stub.caption.height for stub, _ in lower), default=0.0)


def _parts(graph: FlowGraph, rates: bool) -> tuple[list[_Node], list[tuple[Link, _Caption, bool]]]:
    """The nodes, measured; and each link with its caption, and whether it ends in a head."""
    boxes = {compartment.name: _Node(compartment) for compartment in graph.compartments}
    dots, links = [], []

    def join(source: _Node, target: _Node, caption: _Caption) -> None:
        room = Place(width=caption.width + _PADDING, above=caption.height)
        links.append((Link(source.place, target.place, room), caption, target.compartment is not None))

    for transfer in graph.transfers:
        caption = _rate_caption(transfer, rates)
        sources, targets = [boxes[name] for name in transfer.sources], [boxes[name] for name in transfer.targets]
        if len(sources) > 1 or len(targets) > 1:
            dots.append(dot := _Node(None, caption.colour))
            blank = _Caption("", caption.colour)
            for source in sources:
                join(source, dot, blank)
            for target in targets:
                join(dot, target, blank)
            dot.stubs.append(_Stub("rate" if sources and targets else "birth" if targets else "death", caption))
        elif not (sources and targets):
            (sources or targets)[0].stubs.append(_Stub("death" if sources else "birth", caption))
        elif sources[0] is targets[0]:
            sources[0].stubs.append(_Stub("loop", caption))
        else:
            join(sources[0], targets[0], caption)
    nodes = [*boxes.values(), *dots]
    for node in nodes:
        node.measure()
    return nodes, links


def _rate_caption(transfer: Transfer, rates: bool) -> _Caption:
    lines = _lines(transfer.route + ":" * rates, _RATE_LETTERS) if transfer.route else []
    lines += _lines(transfer.rate, _RATE_LETTERS) if rates else []
    if len(lines) > _RATE_LINES:
        lines = [*lines[: _RATE_LINES - 1], "…"]
    return _Caption(escaped("\n".join(lines)), RED if transfer.controlled else _INK)


def _lines(expression: str, width: int) -> list[str]:
    """An expression on lines of at most `width` letters, broken after its operators and spaces."""
    lines = [""]
    width = min(width, len(expression) // math.ceil(len(expression) / width) + _SLACK)  # lines of like lengths
    for piece in _PIECES.findall(" ".join(expression.split())):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def _note_lines(notes: Sequence[Note], width: float) -> list[_Caption]:
    if len(notes) > _MOST_NOTES:
        notes = [*notes[: _MOST_NOTES - 1], Note(f"and {len(notes) - _MOST_NOTES + 1} more", False)]
    across = max(_LEAST_NOTE_LETTERS, int(width / (0.6 * _TEXT_SIZE)))
    return [_Caption(wrapped(note.text, across), RED if note.controlled else GREY) for note in notes]


def _canvas(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is None:
        size = (np.array([width, height]) + 2 * _MARGIN) / _POINTS_PER_INCH
        size *= min(1, _LARGEST_INCHES / size.max())
        ax = plt.figure(
            figsize=tuple(size),
        ).add_axes((0, 0, 1, 1))
    ax.set(xlim=(-_MARGIN, width + _MARGIN), ylim=(height + _MARGIN, -_MARGIN), aspect="equal")
    ax.set_axis_off()
    return ax


def _draw_node(ax: Axes, node: _Node) -> None:
    place = node.place
    top, bottom = place.y - place.box_height / 2, place.y + place.box_height / 2
    if node.compartment is None:
        ax.add_patch(Circle((place.x, place.y), _DOT / 2, color=node.colour))
    else:
        fill, line = (_FILL, "-") if node.compartment.has_flows else ("white", "--")
        corner, shape = (place.x - place.box_width / 2, top), "round,pad=0,rounding_size=4"
        ax.add_patch(FancyBboxPatch(corner, place.box_width, place.box_height, shape, fc=fill, ec=BLUE, ls=line))
    y = place.y - sum(caption.height for caption in node.captions) / 2
    for caption in node.captions:
        caption.write(ax, place.x, y)
        y += caption.height
    length = _STUB - 2  # which leaves a gap before the caption
    for stub, offset in node.row(False)[0] + node.row(True)[0]:
        x, caption, half = place.x + offset, stub.caption, _LOOP_WIDTH / 2
        caption.write(ax, x, bottom + _STUB if stub.kind == "death" else top - _STUB - caption.height)
        if stub.kind == "loop":
            side, over = top - _HEAD_LENGTH, top - 1.2 * length
            bend = [(x - half, side), (x - half, over), (x + half, over), (x + half, side)]
            _arrow(
                ax,
                [*_straight((x - half, top), bend[0])[:-1], *bend, *_straight(bend[-1], (x + half, top))[1:]],
                caption.colour,
            )
        elif stub.kind == "death":
            _arrow(ax, _straight((x, bottom), (x, bottom + length)), caption.colour)
        elif stub.kind == "birth":
            _arrow(ax, _straight((x, top - length), (x, top)), caption.colour, node.compartment is not None)
        else:
            ax.plot([x, x], [top, top - length], ":", color=caption.colour, linewidth=0.7 if caption.text else 0)


def _draw_link(ax: Axes, link: Link, caption: _Caption, has_head: bool) -> None:
    points = _straight(*link.stretches[0])
    for (_, (x0, y0)), (start, end) in itertools.pairwise(link.stretches):
        middle = (x0 + start[0]) / 2
        points += [(middle, y0), (middle, start[1]), *_straight(start, end)]
    _arrow(ax, points[::-1] if link.runs_back else points, caption.colour, has_head)
    caption.write(ax, link.caption.x, link.caption.y - caption.height - 1.5)


def _straight(start: Point, end: Point) -> list[Point]:
    """A straight line as the four points of a cubic Bézier curve."""
    return [start, start, end, end]


def _arrow(ax: Axes, points: Sequence[Point], colour: str, has_head: bool = True) -> None:
    """Cubic Bézier curves, each starting where the last ended. The last is straight, and carries the head."""
    vertices = np.array(points, float)
    if has_head:
        tip, along = vertices[-1].copy(), vertices[-1] - vertices[-4]
        along /= np.hypot(*along)
        base, across = tip - _HEAD_LENGTH * along, np.array([-along[1], along[0]]) * _HEAD_WIDTH / 2
        ax.add_patch(Polygon([tip, base + across, base - across], color=colour, linewidth=0))
        vertices[-2:] = tip - 0.9 * _HEAD_LENGTH * along  # or the line would blunt the tip
    path = Path(vertices, [Path.MOVETO, *[Path.CURVE4] * (len(vertices) - 1)])
    # Thick as well as red, for those who print in grey.
    ax.add_patch(PathPatch(path, fill=False, edgecolor=colour, linewidth=1.9 if colour == RED else 1.0))
