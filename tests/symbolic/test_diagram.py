"""The diagram, measured as it is drawn."""

import itertools

import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model.built_in import built_in_names
from jaxflu.symbolic.diagram import diagram_of


def assert_legible(problem):
    figure = problem.plot()
    figure.draw_without_rendering()
    (axes,) = figure.axes
    boxes = [each.get_window_extent() for each in axes.patches if each.get_gid() == "box"]
    assert len(boxes) == len(problem.initial)
    texts = [each for each in (*axes.texts, axes.get_legend()) if each and each.get_visible()]
    extents = [
        each.get_window_extent() for each in texts if getattr(each, "get_text", bool)() != ""
    ]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(extents, 2))
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    for extent in extents:
        assert figure.bbox.count_contains(extent.corners()) == 4
        assert all(
            box.count_contains(extent.corners()) == 4 for box in boxes if box.overlaps(extent)
        )
    for line in axes.lines:
        points = axes.transData.transform(line.get_xydata())
        assert not any(each.count_contains(points) for each in (*boxes, *extents))


@pytest.mark.parametrize("name", built_in_names())
def test_nothing_overlaps_for_the_built_in_problems(name):
    assert_legible(jf.load(name))


@pytest.mark.parametrize(("seed", "count"), [(0, 5), (1, 9), (2, 14)])
def test_nothing_overlaps_for_tangled_models(seed, count):
    random = np.random.default_rng(seed)
    names = [f"X{n}" for n in range(count)]
    pairs = [*itertools.pairwise(names), *(random.choice(names, 2, False).tolist() for _ in names)]
    pairs += [(name, None) for name in names[::2]]
    flows = {f"f{n}": jf.Flow(a, b, f"k*{a}") for n, (a, b) in enumerate(pairs)}
    initial = dict.fromkeys(names, 1)
    assert_legible(jf.Problem(horizon=1, initial=initial, parameters={"k": 1}, flows=flows))


def joined(problem, wanted=lambda arrow: True):
    names = dict(enumerate(problem.initial))
    arrows = filter(wanted, diagram_of(problem).arrows)
    return {(names.get(arrow.source), names.get(arrow.target)) for arrow in arrows}


def test_the_controlled_flows_are_marked():
    controlled = joined(jf.load("pandemic-mitigation"), lambda arrow: arrow.is_controlled)
    assert controlled == {("S", "E"), ("S", "V"), ("I", "R"), ("T", "R")}
    assert joined(jf.load("campaigns"), lambda arrow: arrow.is_event) == {("S", "V")}


def test_flows_are_read_from_equations():
    equations = {"S": "b - S*(I + b)", "I": "S*I - (g + b)*I", "R": "g*I"}
    initial = dict.fromkeys(equations, 1)
    problem = jf.Problem(
        horizon=1, initial=initial, parameters={"b": 1, "g": 1}, equations=equations
    )
    assert joined(problem) == {(None, "S"), ("S", "I"), ("I", "R"), ("S", None), ("I", None)}


def test_functions_and_awkward_text_are_drawn():
    problem = jf.Problem(
        title=r"$\frac{ costs $5",
        horizon=1,
        initial={"S": 1, "заражённые": 0},
        controls={"u": [0, 1]},
        flows={"infection": jf.Flow("S", "заражённые", lambda v: v.u * v.S)},
        equations={"S": lambda v: -v.S},
        labels={"S": "$a_$", "u": r"$\nothing$"},
    )
    assert [each.label.plain for each in diagram_of(problem).arrows] == [
        "infection (u)",
        "other terms",
    ]
    assert_legible(problem)


def test_a_model_that_is_too_large_is_refused():
    names = [f"X{n}" for n in range(61)]
    problem = jf.Problem(horizon=1, initial=dict.fromkeys(names, 1), equations={"X0": "1"})
    with pytest.raises(jf.InputError, match="limit of 60"):
        problem.plot()
