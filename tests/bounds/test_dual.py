import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_fov._bounds.dual import DualAscent
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.halfspaces import Halfspaces, part_of
from pyomo_fov._bounds.sweep import Effort, Sweep
from pyomo_fov._core.deadline import NEVER
from tests.bounds.problems import points_in, random_problem, residuals, traced


def ascend(graph, enclosure, rows, steps=20):
    """Bound each signed component of the last stage, by ascent and by forms."""
    boxes, free = enclosure.inputs[:, None], np.arange(graph.inputs.size)
    cuts = Halfspaces.from_rows(rows[:, None], boxes, free)
    sweep = Sweep(graph, enclosure, boxes, Effort(changes=False), cuts)
    swept, components = list(sweep), np.arange(2 * graph.residual_size)
    last = np.full_like(components, graph.iterations - 1)
    ascent = DualAscent(graph, swept, last, components, 0 * components)
    lower, upper = sweep.residuals()[0].bounds()
    return ascent.run(boxes, free, cuts, steps, NEVER)[0], np.append(upper, -lower)


@pytest.mark.parametrize("seed", range(16))
def test_the_linear_bounds_hold_within_cuts(seed):
    rng = np.random.default_rng(seed)
    graph, enclosure = traced(random_problem(seed, parameters=5), 6)
    points = points_in(enclosure.inputs, 3000)
    rows = rng.normal(size=(seed % 3, 6))
    rows[:, 0] = -np.median(rows[:, 1:] @ points, axis=1)
    points = points[:, (rows[:, :1] + rows[:, 1:] @ points >= 0).all(axis=0)]

    linear, _ = ascend(graph, enclosure, rows)
    truth = residuals(graph, points)[-1]
    symbols = (points - enclosure.inputs.centre[:, None]) / enclosure.inputs.radius[:, None]
    assert np.isfinite(linear.value).all()
    assert (np.vstack([truth, -truth]) <= linear.constant[:, None] + linear.slopes @ symbols).all()
    assert (np.vstack([truth, -truth]).max(axis=1) <= linear.value).all()


@pytest.mark.parametrize("seed", range(4))
def test_ascent_improves_on_affine_forms(seed):
    graph, enclosure = traced(random_problem(seed), 6)
    linear, by_forms = ascend(graph, enclosure, np.zeros((0, 4)))
    assert linear.value.sum() < 0.95 * by_forms.sum()


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("seed", range(10))
def test_the_maximum_over_half_spaces_agrees_with_an_lp(seed, count):
    rng = np.random.default_rng(seed)
    normals, slopes = rng.normal(size=(count, 1, 7)), rng.normal(size=(1, 7))
    normals[..., 0], slopes[:, 1] = 0, 0
    levels = normals @ rng.uniform(-1, 1, 7)
    cuts = Halfspaces(normals, levels)
    exact = -linprog(-slopes[0], -normals[:, 0], -levels[:, 0], bounds=(-1, 1)).fun
    assert cuts.maximum(slopes)[0] >= exact - 1e-9
    if count == 1:
        assert cuts.maximum(slopes)[0] == pytest.approx(exact)
        assert cuts.peak(slopes)[0] @ slopes[0] == pytest.approx(exact)


def test_a_box_shrinks_to_what_a_half_space_leaves():
    boxes, free = Interval(np.array([[0.0], [0.0]]), np.array([[4.0], [1.0]])), np.arange(2)
    cut = Halfspaces.from_rows(np.array([[[-4.0, 1.0, 1.0]]]), boxes, free)
    part = part_of(boxes, free, cut.extent()[0])
    assert 3 - 1e-12 < part.lower[0, 0] <= 3
    assert (part.lower[1, 0], *part.upper[:, 0]) == (0, 4, 1)
    assert cut.to_rows(boxes, free)[0, 0] == pytest.approx([-4, 1, 1])
