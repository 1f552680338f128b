"""A natural residual is bounded by the linear one, against closed forms and plain runs."""

from dataclasses import replace

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._graph import twins
from pyomo_fov._problems.algorithms import majorants
from tests.soundness.twin_judge import KINDS, judge_natural, natural_problem, rows_of

A = np.random.default_rng(1).normal(size=(9, 5))
P = A.T @ A
L = np.linalg.norm(P, 2)


def least_squares(residual):
    step = lambda z, x, k: np.maximum(z - A.T @ (A @ z - x) / L, 0)  # noqa: E731
    return fov.VerificationProblem(step, fov.Box(-np.ones(9), 1), np.zeros(5), residual)


NATURAL = least_squares(lambda new, old, x, k: np.minimum(new, A.T @ (A @ new - x)))


def test_the_rows_are_those_of_the_kkt_residual():
    rows = rows_of(NATURAL)
    kept = rows.matrix[np.abs(rows.matrix).max(axis=1) > 1e-9]
    np.testing.assert_allclose(kept, P - L * np.eye(5), atol=1e-9)
    assert rows.rest.max() < 1e-10


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_natural_residual_is_recognised_and_a_wrong_one_is_not(kind, seed):
    assert rows_of(natural_problem(kind, np.random.default_rng(seed))) is not None
    assert rows_of(natural_problem(kind, np.random.default_rng(seed), off=1e-3)) is None


def test_it_gets_an_iteration_limit_and_a_late_bracket():
    answer = fov.smallest_iterations(NATURAL, 1e-6, time_limit=3)
    assert answer.for_ever
    assert answer.at_least <= answer.iterations <= 2 * answer.at_least
    assert fov.verify(NATURAL, answer.iterations + 50, tolerance=1e-6).verdict == "verified"


def test_a_residual_that_stays_just_above_zero_gets_no_limit_below_that():
    """At rest it is 1e-10 in each entry that is not at its limit."""
    problem = least_squares(lambda new, old, x, k: np.minimum(new, A.T @ (A @ new - x) + 1e-10))
    assert rows_of(problem).rest[:, 0].max() >= 1e-10
    without = ["witness_search", "regions", "splitting", "dual_ascent", "quadratic", "milp", "obbt"]
    result = fov.verify(problem, 3000, without=without, time_limit=5)
    assert 1e-10 <= result[3000].upper < 1e-7
    assert not result.warnings


def test_rounding_is_not_blamed_for_a_residual_that_is_not_linear():
    problem = replace(NATURAL, residual=lambda new, old, x, k: np.abs(new - old).sum())
    answer = fov.smallest_iterations(problem, 1e-6, time_limit=1)
    assert answer.iterations is None
    assert answer.level is None
    assert "not a linear function" in str(answer)


@pytest.mark.parametrize("seed", [*range(12), 7967])  # the last has a fit that overflows
def test_no_run_is_above_a_bound(seed):
    assert not list(judge_natural(seed))


@pytest.mark.filterwarnings("ignore::pyomo_fov.VerificationWarning")
def test_the_judge_notices_an_entry_that_is_not_zero_at_rest(monkeypatch):
    monkeypatch.setattr(twins, "_at_rest", lambda *_: (0.0, 0.0))
    assert any(list(judge_natural(seed)) for seed in range(40))


def test_a_small_problem_is_unrolled_before_the_linear_residual_takes_the_time():
    """The residual is `0.2^K x`, and the step has no rate, as its fixed points fill a line."""
    problem = fov.VerificationProblem(
        lambda z, x, k: np.maximum(z - 0.4 * (z.sum() - x[0]), 0),
        fov.Box([-1, -1], [1, 1]),
        np.zeros(2),
        lambda new, old, x, k: np.minimum(new, new.sum() - x[0]),
    )
    assert fov.smallest_iterations(problem, 1e-6, time_limit=2.5).iterations == 9


def test_the_rows_are_derived_once_and_are_not_called_a_kkt_residual(monkeypatch):
    calls = []
    monkeypatch.setattr(majorants, "move_rows", lambda *a: calls.append(a) or twins.move_rows(*a))
    answer = fov.smallest_iterations(NATURAL, 1e-18, time_limit=1)
    assert sum(bool(twins.move_rows(*each)) for each in calls) == 1
    assert "Rounding can keep the linear residual too large" in str(answer)
