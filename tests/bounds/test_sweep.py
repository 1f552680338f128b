from fractions import Fraction

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._bounds import sweep as forms
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.interval import propagate_intervals
from pyomo_fov._bounds.sweep import Effort, Sweep, propagate_forms
from tests.bounds.problems import assert_encloses, points_in, random_problem, residuals, traced

PASSES = {
    "intervals": propagate_intervals,
    "values": lambda graph, enclosure: propagate_forms(graph, enclosure, changes=False),
    "changes": propagate_forms,
}


@pytest.mark.parametrize("name", PASSES)
@pytest.mark.parametrize("seed", range(12))
def test_every_range_holds_simulated_trajectories(name, seed):
    graph, enclosure = traced(random_problem(seed), 12)
    PASSES[name](graph, enclosure)
    assert np.isfinite(enclosure.residuals.magnitude).all()
    assert_encloses(graph, enclosure, points_in(enclosure.inputs))


@pytest.mark.parametrize("seed", range(6))
def test_merging_old_terms_keeps_the_ranges_valid_and_the_terms_few(seed, monkeypatch):
    monkeypatch.setattr(forms, "_MOST_ERROR_TERMS", 1)
    graph, enclosure = traced(random_problem(seed), 40)
    sweep = Sweep(graph, enclosure, enclosure.inputs[:, None], Effort())
    assert max(sweep.symbols.columns for _ in sweep) < 10 * graph.state_size
    propagate_forms(graph, enclosure)
    assert_encloses(graph, enclosure, points_in(enclosure.inputs))


@pytest.mark.parametrize("seed", range(6))
def test_each_box_of_a_batch_holds_its_own_trajectories(seed):
    graph, enclosure = traced(random_problem(seed), 15)
    ends = points_in(enclosure.inputs, 20, seed)[:, 1::2]
    boxes = Interval(ends - (ends - enclosure.inputs.lower[:, None]) * np.logspace(-3, 0, 10), ends)
    truth = np.stack([residuals(graph, points_in(boxes[:, b])) for b in range(10)], axis=2)
    sweep = Sweep(graph, enclosure, boxes, Effort())
    for values, _ in zip(truth, sweep, strict=True):
        for lower, upper in (form.bounds() for form in sweep.residuals()):
            assert (lower <= values.min(axis=-1)).all()
            assert (values.max(axis=-1) <= upper).all()


@pytest.mark.parametrize("name", PASSES)
def test_the_ranges_hold_the_value_in_exact_arithmetic(name):
    problem = fov.VerificationProblem(
        lambda z, x, k: 0.7 * z + 0.1 * x, fov.Box([0.3], [0.3]), [1e3]
    )
    graph, enclosure = traced(problem, 150)
    PASSES[name](graph, enclosure)
    z = Fraction(1000)
    for k in range(150):
        z, old = Fraction(0.7) * z + Fraction(0.1) * Fraction(0.3), z
        assert enclosure.residuals.lower[k, 0] <= z - old <= enclosure.residuals.upper[k, 0]
    assert enclosure.residuals.magnitude[-1, 0] < 1e-14


def test_an_affine_algorithm_is_bounded_exactly():
    problem = fov.VerificationProblem(lambda z, x, k: z - 0.25 * (z - x), fov.Box([-1], [2]), [0.0])
    graph, enclosure = traced(problem, 30)
    propagate_forms(graph, enclosure)
    assert enclosure.residuals.upper[:, 0] == pytest.approx(0.5 * 0.75 ** np.arange(30), rel=1e-8)


def test_the_change_is_bounded_at_the_scale_of_the_residual():
    """The unit is undecided for ever, so a chord's error never fades."""
    problem = fov.VerificationProblem(
        lambda z, x, k: fov.relu(0.5 * z + x), fov.Box([-1], [1]), [0]
    )
    last = {}
    for name in ("values", "changes"):
        graph, enclosure = traced(problem, 25)
        PASSES[name](graph, enclosure)
        last[name] = enclosure.residuals.magnitude[-1, 0]
    assert last["values"] > 0.1
    assert last["changes"] == pytest.approx(0.5**24, rel=1e-3)
