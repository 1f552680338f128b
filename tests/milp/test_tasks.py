import dataclasses
import pickle

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._bounds.interval import propagate_intervals
from pyomo_fov._graph.simulate import residual_norms, unit_arguments
from pyomo_fov._milp import maximum
from pyomo_fov._search.settings import checked_settings
from pyomo_fov._search.solver_tasks import bound_by_milp, tighten_by_lp
from tests.milp.problems import KINDS, PACKAGES, K, enclosed, needs, small_problem, some_points
from tests.soundness.oracle import worst_case

SETTINGS = checked_settings(
    solver="highs",
    gap=1e-3,
    time_limit=None,
    tolerance=None,
    workers=1,
    solver_options=None,
    strategy="auto",
    without=(),
    seed=0,
)


class Task:
    """The MILP for the worst signed component at the last K, from interval bounds."""

    def __init__(self, problem):
        self.graph, self.domain, self.enclosure = enclosed(problem, forms=False)
        largest = worst_case(problem, K).largest[-1].astype(float)
        self.component, self.exact = int(largest.argmax()), largest.max()

    def run(self, target, reached=-np.inf, seconds=np.inf, node_limit=None, **settings):
        outcome = bound_by_milp(
            self.graph,
            self.enclosure,
            K - 1,
            self.component,
            target,
            reached,
            self.domain.centre,
            dataclasses.replace(SETTINGS, **settings),
            seconds,
            node_limit,
        )
        return outcome.bounds[K - 1, self.component], outcome


@pytest.fixture(scope="module")
def task():
    return Task(small_problem("relu", seed=1))


@pytest.mark.parametrize(("kind", "unit"), list(zip(KINDS, [1e-6, 1e6] * 2, strict=True)))
def test_obbt_narrows_and_holds_every_trajectory(kind, unit):
    problem = small_problem(kind, seed=2, unit=unit)
    graph, domain, before = enclosed(problem, 4)
    outcome = tighten_by_lp(graph, before, np.full(4, -np.inf), SETTINGS, np.inf)
    after = pickle.loads(pickle.dumps(outcome)).enclosure
    assert (outcome.bounds >= worst_case(problem, 4).largest).all()
    arguments = unit_arguments(graph, some_points(domain, 400)).T
    assert ((after.units.lower <= arguments) & (arguments <= after.units.upper)).all()
    assert after.units.radius.sum() < 0.99 * before.units.radius.sum()
    assert after.residuals.radius.sum() < 0.99 * before.residuals.radius.sum()


@pytest.mark.parametrize("solver", PACKAGES)
def test_milp_stops_at_the_target_or_at_the_gap(task, solver, capfd):
    needs(solver)
    bound, outcome = task.run(1.02 * task.exact, solver=solver)
    assert task.exact <= bound <= 1.02 * task.exact
    assert outcome.method == "milp"
    bound, outcome = task.run(0.5 * task.exact, solver=solver)
    assert task.exact <= bound <= 1.001 * residual_norms(task.graph, outcome.points)[-1].max()
    assert not outcome.warnings
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", PACKAGES)
def test_milp_decides_a_tolerance(task, solver):
    needs(solver)
    above, below = 1.001 * task.exact, 0.999 * task.exact
    assert task.exact <= task.run(above, solver=solver, tolerance=above, gap=0.5)[0] <= above
    bound, outcome = task.run(below, solver=solver, tolerance=below, gap=0.5)
    assert bound >= task.exact
    assert residual_norms(task.graph, outcome.points)[-1].max() > below


@pytest.mark.parametrize("solver", PACKAGES)
@pytest.mark.parametrize("limit", [{"node_limit": 0}, {"seconds": 0.0}, {"seconds": 0.03}])
def test_a_limit_leaves_a_valid_bound(task, solver, limit):
    needs(solver)
    bound, outcome = task.run(0.5 * task.exact, solver=solver, **limit)
    assert bound >= task.exact
    assert not outcome.solver_failed


@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 0), (1e6, 0), (1e-9, 1.0)])
def test_milp_is_as_tight_at_any_scale(unit, shift):
    scaled = Task(small_problem("relu", unit=unit, shift=shift))
    assert scaled.exact <= scaled.run(scaled.exact)[0] <= 1.001 * scaled.exact


def test_a_looser_tolerance_widens_the_bound(task):
    bound, _ = task.run(task.exact, gap=0.0, solver_options={"mip_feasibility_tolerance": 1e-3})
    assert bound > 1.001 * task.exact


def test_a_box_that_misses_the_set_holds_nothing():
    graph, _, _ = enclosed(small_problem("soft_threshold"))
    enclosure = Enclosure.of_box(graph, np.full(2, 0.5), np.ones(2))
    propagate_intervals(graph, enclosure)
    assert (tighten_by_lp(graph, enclosure, np.zeros(K), SETTINGS, 9).bounds == -np.inf).all()
    outcome = bound_by_milp(graph, enclosure, 0, 0, 0.0, -np.inf, None, SETTINGS, 9)
    assert (outcome.bounds == -np.inf).all()


def test_overflow_gives_no_bound_and_no_error():
    problem = fov.VerificationProblem(lambda z, x, k: 1e90 * fov.relu(z + x), fov.Box(-1, 1), [0])
    graph, _, enclosure = enclosed(problem, 5, forms=False)
    bounds = tighten_by_lp(graph, enclosure, np.zeros(5), SETTINGS, 9).bounds
    assert bounds[0, 0] == pytest.approx(1e90)
    assert bounds[4, 0] == np.inf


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
    bound, outcome = task.run(0.9 * task.exact, gap=0.01)
    assert task.exact <= bound < np.inf
    assert (bound <= 1.01 * task.exact) == recovers
    assert outcome.solver_failed != recovers
    assert len(outcome.warnings) == 1
