"""Inputs that act through a few combinations, against closed forms and plain runs."""

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._graph import combinations
from pyomo_fov._graph.recording.unrolling import trace
from pyomo_fov._graph.simulate import residual_norms
from tests.soundness.combination_judge import combined_problem, judge_combinations, verified

B = np.random.default_rng(0).normal(size=(2, 30))
BOX = fov.Box(-np.ones(30), 1)


def found_in(problem, iterations=3):
    graph = trace(problem, iterations)
    centre, radius = (graph.inputs.upper + sign * graph.inputs.lower for sign in (1, -1))
    return graph, combinations.combinations_of(graph, centre / 2, radius / 2, 4)


def test_a_narrow_peak_in_thirty_parameters_is_found_and_closed():
    """The residual is 1 where `Bx` is `(3, -2)`, and 0 from a hundredth away."""

    def step(z, x, k):
        return fov.relu(1 - 100 * np.abs(B @ x - [3, -2]).sum(keepdims=True))

    result = fov.verify(fov.VerificationProblem(step, BOX, np.zeros(1)), 1, gap=1e-6)
    assert result.statistics["combinations"] == 2
    assert 1 - 1e-6 <= result[1].lower <= 1 <= result[1].upper <= 1 + 2e-6


def test_the_set_of_the_combinations_is_no_larger_than_it_must_be():
    """`min(a, b)` peaks on the zonotope's edge, well inside the corner of the box around it."""
    problem = fov.VerificationProblem(
        lambda z, x, k: fov.relu(np.min(B @ x, keepdims=True)), BOX, [0.0]
    )
    mixtures = np.linspace(0, 1, 200_001)[:, None]
    exact = np.abs(mixtures * B[0] + (1 - mixtures) * B[1]).sum(axis=1).min()
    worst = fov.verify(problem, 1, gap=1e-7, without=["witness_search", "dual_ascent"])[1]
    assert worst.upper == pytest.approx(exact, rel=1e-5)
    assert worst.closed


@pytest.mark.parametrize("seed", range(8))
def test_the_smaller_graph_has_the_same_runs(seed):
    graph, found = found_in(combined_problem(seed))
    units = np.random.default_rng(seed).normal(0, 2, (len(found.centre), 50)).clip(-1, 1)
    points = found.basis @ units
    assert all(map(found.graph.inputs.contains, points.T))
    real = residual_norms(graph, found.centre[:, None] + found.radius[:, None] * units)
    np.testing.assert_allclose(residual_norms(found.graph, points), real, atol=1e-7)
    np.testing.assert_allclose(residual_norms(graph, found.lifted(points)), real, atol=1e-6)


def test_a_late_use_of_the_parameters_counts():
    def step(z, x, k):
        return fov.relu(z / 2 + (B @ x if k < 2 else x[2 * k : 2 * k + 2]))

    problem = fov.VerificationProblem(step, BOX, np.zeros(2))
    assert len(found_in(problem, 2)[1].basis) == 2
    assert found_in(problem, 4)[1] is None


def test_a_set_of_starts_counts():
    problem = fov.VerificationProblem(
        lambda z, x, k: fov.relu(z + B @ x), BOX, fov.Box([0, 0], [1, 0])
    )
    assert len(found_in(problem)[1].basis) == 3


def test_what_the_combinations_miss_goes_into_the_error(monkeypatch):
    """The third combination is left out here, and adds up to 0.03 to the residual."""
    monkeypatch.setattr(combinations, "_NEGLIGIBLE", 0.1)
    C = np.vstack([B[0], B[0] + 1e-3 * np.sign(B[1])])
    problem = fov.VerificationProblem(lambda z, x, k: fov.relu(C @ x) @ [[1.0], [-1.0]], BOX, [0.0])
    result = verified(problem)
    assert result.statistics["combinations"] == 1
    assert result[1].upper >= 0.03
    assert not result.warnings


@pytest.mark.parametrize("seed", range(10))
def test_no_run_is_above_a_bound(seed):
    assert not list(judge_combinations(seed))


@pytest.mark.filterwarnings("ignore::pyomo_fov.VerificationWarning")
def test_the_judge_notices_a_zonotope_that_is_too_small(monkeypatch):
    whole = combinations._zonotope
    monkeypatch.setattr(combinations, "_zonotope", lambda basis: whole(0.9 * basis))
    assert any(list(judge_combinations(seed)) for seed in range(10))
