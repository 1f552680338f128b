"""A natural residual is bounded by the linear one, against closed forms and plain runs."""

from dataclasses import replace

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._graph import twins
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


@pytest.mark.parametrize("seed", range(12))
def test_no_run_is_above_a_bound(seed):
    assert not list(judge_natural(seed))


@pytest.mark.filterwarnings("ignore::pyomo_fov.VerificationWarning")
def test_the_judge_notices_an_entry_that_is_not_zero_at_rest(monkeypatch):
    monkeypatch.setattr(twins, "_at_rest", lambda *_: (0.0, 0.0))
    assert any(list(judge_natural(seed)) for seed in range(40))
