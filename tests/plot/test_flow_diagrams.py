"""A flow diagram shows each state and flow as written, and nothing in it lies on anything else."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon

import stochepi as se
from stochepi.plot.style import RED

RATES = dict.fromkeys(["beta", "gamma", "mu", "omega", "k"], 1)
SEIRS = se.Model(
    dict.fromkeys("SEIR", 1),
    RATES,
    flows=["-> S: mu", "S -> E: beta*S*I", "E -> I: k*E", "I -> R: gamma*I", "R -> S: omega*R", "I ->: k*I"]
    + [f"{name} ->: mu*{name}" for name in "SEIR"],
)
AWKWARD = se.Model(
    groups={"age": ["a: b -> c", "$1 to $2", "u"]},
    states={"S[age]": 1, "I[age]": 1, "doses": 1, "closed": 0, "x": 0},
    parameters=RATES,
    controls={"u": (0, 1)},
    observables={"effort": "2*u", "pace": "k*effort"},
    flows=[
        "S[a] -> I[a]: beta*S[a]*I['u']",
        "S[a] -> I[a]: pace*S[a]",
        "S[a] -> S[a + 1]: mu*S[a]",
        "I['a: b -> c'] -> S['$1 to $2']: gamma",
        "S[a] + doses -> I[a]: k*doses",
        "I[a] -> 2 I[a]: omega*I[a]",
    ],
    drift={"x": "-x"},
    events=[{"when": "sum(I) > 5", "set": {"closed": 1}}],
    labels={"S": r"_Susceptible $\alpha$"},
)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def parts(ax, kind):
    return [patch for patch in ax.patches if isinstance(patch, kind)]


def assert_tidy(ax):
    ax.figure.canvas.draw()
    texts = [text.get_window_extent() for text in ax.texts]
    boxes = [box.get_window_extent().padded(-1) for box in parts(ax, FancyBboxPatch)]
    lines = [line.get_path().transformed(ax.transData) for line in parts(ax, PathPatch)]
    along = np.linspace(0, 1, 40)
    points = np.concatenate([curve(along) for line in lines for curve, _ in line.iter_bezier()])
    for a, b in [*itertools.combinations(texts, 2), *itertools.combinations(boxes, 2)]:
        assert not a.fully_overlaps(b)
    for area in texts + boxes:
        assert not ((points > area.min) & (points < area.max)).all(axis=1).any()
        assert ax.bbox.count_contains(area.corners()) == 4


def arrows(ax, names):
    """For each arrow, the names in the boxes at its two ends, or "" for none."""
    boxes = {}
    for box in (patch.get_bbox() for patch in parts(ax, FancyBboxPatch)):
        (name,) = (t.get_text() for t in ax.texts if t.get_text() in names and box.contains(*t.get_position()))
        boxes[name] = box.padded(1)

    def at(point):
        return "".join(name for name, box in boxes.items() if box.contains(*point))

    pairs = zip(parts(ax, PathPatch), parts(ax, Polygon), strict=True)
    return sorted((at(line.get_path().vertices[0]), at(head.get_xy()[0])) for line, head in pairs)


@pytest.mark.parametrize("model", [SEIRS, *(se.load(n).model for n in ("seir-hcd", "economy-russia", "sirvd-average"))])
def test_each_flow_is_an_arrow_from_its_source_to_its_target(model):
    ax = se.plot.flow_diagram(model)
    assert_tidy(ax)
    routes, rates = zip(*(flow.split(":") for flow in model.flows), strict=True)
    assert arrows(ax, model.states) == sorted(tuple(end.strip() for end in route.split("->")) for route in routes)
    assert {"".join(rate.split()) for rate in rates} <= {"".join(text.get_text().split()) for text in ax.texts}


def test_groups_are_one_box_and_what_a_control_moves_is_red():
    ax = se.plot.flow_diagram(AWKWARD)
    assert_tidy(ax)
    colours = {" ".join(text.get_text().split()): to_hex(text.get_color()).upper() for text in ax.texts}
    assert len(parts(ax, FancyBboxPatch)) == 5 and colours["pace*S[a]"] == RED != colours["beta*S[a]*I['u']"]
    assert {"by age (3)", "S[a] → S[a + 1]: mu*S[a]", "when sum(I) > 5: closed = 1", "effort = 2*u"} <= set(colours)
    assert r"_Susceptible \$\alpha\$" in colours


def test_text_shrinks_with_small_axes():
    given = plt.subplots(figsize=(5, 2), dpi=200)[1]
    assert se.plot.flow_diagram(se.load("seir-hcd"), ax=given) is given
    assert_tidy(given)


@pytest.mark.parametrize("seed", range(3))
def test_a_tangled_model_is_still_tidy(seed):
    random = np.random.default_rng(seed)
    ends = [random.permutation([*"ABCDEFG", ""])[:2] for _ in range(14)]
    model = se.Model(
        dict.fromkeys("ABCDEFG", 1), flows=[f"{a} -> {b}: {'1 + ' * random.integers(9)}1" for a, b in ends]
    )
    ax = se.plot.flow_diagram(model)
    assert_tidy(ax)
    assert arrows(ax, model.states) == sorted(map(tuple, ends))


def test_a_model_too_large_to_read_is_refused():
    with pytest.raises(se.ModelError, match="with groups"):
        se.plot.flow_diagram(se.Model({f"x{k}": 1 for k in range(100)}))
