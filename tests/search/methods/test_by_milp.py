import dataclasses
import os
import sys

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._graph.simulate import residual_norms
from pyomo_fov._milp.blocks import maximum
from pyomo_fov._milp.solvers.interface import SolverAnswer
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.method import Request, Shared
from pyomo_fov._search.branching.pieces import Piece
from pyomo_fov._search.methods.by_milp import ByMilp
from pyomo_fov._search.verify.verify import default_settings
from tests.milp.blocks.problems import KINDS, PACKAGES, K, enclosed, needs, small_problem
from tests.soundness.oracle import worst_case


def bounds_at_the_end(problem, iterations, target, reached=0.0, seconds=np.inf, **settings):
    """Run one task from interval bounds. Return each signed entry's bound, and the findings."""
    graph, domain, enclosure = enclosed(problem, iterations, forms=False)
    shared = Shared(graph, enclosure, default_settings(**{"gap": 1e-3} | settings), ())
    request = Request(np.full(iterations, target), reached, domain.centre, 0, seconds)
    objectives = np.arange(graph.objective_count) + (iterations - 1) * graph.objective_count
    piece = Piece(enclosure.inputs, objectives, np.full(len(objectives), np.inf))
    findings = ByMilp().bound(shared, request, [piece])
    (bounds,) = [each.bounds for each in findings.pieces] + [b for _, b in findings.settled]
    return bounds, findings


class Task:
    def __init__(self, problem):
        self.problem, self.exact = problem, float(worst_case(problem, K).norms[-1])

    def run(self, target, **options):
        bounds, findings = bounds_at_the_end(self.problem, K, target, without=["obbt"], **options)
        return bounds.max(), findings

    def best_of(self, findings):
        return residual_norms(enclosed(self.problem)[0], np.hstack(findings.points))[-1].max()


@pytest.fixture(scope="module")
def task():
    return Task(small_problem("relu", seed=1))


@pytest.mark.parametrize(("kind", "unit"), list(zip(KINDS, [1e-6, 1e6] * 2, strict=True)))
def test_obbt_narrows_and_holds_every_trajectory(kind, unit):
    problem = small_problem(kind, seed=2, unit=unit)
    graph, _, before = enclosed(problem, 4)
    by_forms = graph.objective_bounds(before.residuals.lower, before.residuals.upper)[-1]
    bounds, findings = bounds_at_the_end(problem, 4, 0.0, without=["milp"])
    assert (bounds >= worst_case(problem, 4).largest[-1]).all()
    assert bounds.sum() < 0.99 * by_forms.sum()
    assert findings.rests_on == "lp"


@pytest.mark.parametrize("solver", PACKAGES)
def test_milp_stops_at_the_gap(task, solver, capfd):
    needs(solver)
    bound, findings = task.run(1.02 * task.exact, solver=solver, gap=0.02)
    assert task.exact <= bound <= 1.02 * task.exact
    assert findings.rests_on == "milp"
    bound, findings = task.run(0.5 * task.exact, solver=solver)
    assert task.exact <= bound <= 1.001 * task.best_of(findings)
    assert not findings.warnings
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", PACKAGES)
def test_milp_decides_a_tolerance(task, solver):
    needs(solver)
    above, below = 1.001 * task.exact, 0.999 * task.exact
    assert task.exact <= task.run(above, solver=solver, tolerance=above, gap=0.5)[0] <= above
    bound, findings = task.run(below, solver=solver, tolerance=below, gap=0.5)
    assert bound >= task.exact
    assert task.best_of(findings) > below


@pytest.mark.parametrize("solver", PACKAGES)
@pytest.mark.parametrize(("nodes", "seconds"), [(0, np.inf), (200, 0.0), (200, 0.03)])
def test_a_limit_leaves_a_valid_bound(task, solver, nodes, seconds, monkeypatch):
    needs(solver)
    monkeypatch.setattr(tuning, "FIRST_NODES", nodes)
    bound, findings = task.run(0.5 * task.exact, solver=solver, seconds=seconds)
    assert bound >= task.exact
    assert not findings.solver_failed


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 0), (1e6, 0), (1e-9, 1.0)])
def test_milp_is_as_tight_at_any_scale(unit, shift):
    scaled = Task(small_problem("relu", unit=unit, shift=shift))
    assert scaled.exact <= scaled.run(scaled.exact)[0] <= 1.001 * scaled.exact


def test_a_looser_tolerance_widens_the_bound(task):
    bound, _ = task.run(task.exact, gap=0.0, solver_options={"mip_feasibility_tolerance": 1e-3})
    assert bound > 1.001 * task.exact


def test_overflow_gives_no_bound_and_no_error():
    problem = fov.VerificationProblem(lambda z, x, k: 1e90 * fov.relu(z + x), fov.Box(-1, 1), [0])
    assert bounds_at_the_end(problem, 1, 0.0)[0][0] == pytest.approx(1e90)
    assert bounds_at_the_end(problem, 5, 0.0)[0][0] == np.inf


def too_low(answer):
    return dataclasses.replace(answer, bound=answer.bound / 2 - 100)


def infeasible(answer):
    return dataclasses.replace(answer, status="infeasible", bound=None)


def crash(answer):
    raise fov.SolverError("it crashed")


@pytest.mark.parametrize("fault", [too_low, infeasible, crash])
@pytest.mark.parametrize("recovers", [True, False])
def test_a_wrong_answer_is_never_used(task, monkeypatch, fault, recovers):
    honest = maximum.solve_milp

    def faulty(*arguments, **options):
        answer = honest(*arguments, **options)
        return answer if recovers and options["cautious"] else fault(answer)

    monkeypatch.setattr(maximum, "solve_milp", faulty)
    bound, findings = task.run(0.9 * task.exact, gap=0.01, reached=0.8 * task.exact)
    assert task.exact <= bound < np.inf
    assert (bound <= 1.01 * task.exact) == recovers
    assert findings.solver_failed != recovers
    assert len(findings.warnings) == 1


ONLY_THE_MILP = {"without": ["affine_forms", "theory", "obbt", "cuts"]}


def test_a_milp_that_is_always_stopped_is_given_up(monkeypatch):
    limits = []

    def stopped(*_, node_limit, **__):
        limits.append(node_limit)
        return SolverAnswer("stopped", None, None, node_limit)

    monkeypatch.setattr("pyomo_fov._core.workers.expendable._is_expendable", True)
    monkeypatch.setattr(maximum, "solve_milp", stopped)
    result = fov.verify(small_problem("relu", seed=1), K, **ONLY_THE_MILP)
    assert not result.closed
    assert tuning.FIRST_NODES < max(limits) < 2**31


def test_a_questions_own_target_is_met_though_it_lies_within_the_gap(task):
    bound, _ = task.run(1.01 * task.exact, reached=task.exact, gap=0.9)
    assert task.exact <= bound <= 1.01 * task.exact


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_crash_in_the_milp_keeps_what_the_lps_proved(task, monkeypatch):
    by_lps, _ = bounds_at_the_end(task.problem, K, 0.0, without=["milp"])
    monkeypatch.setattr(maximum, "solve_milp", lambda *_, **__: os._exit(1))
    bounds, findings = bounds_at_the_end(task.problem, K, 0.0)
    assert findings.solver_failed
    assert bounds == pytest.approx(by_lps)
