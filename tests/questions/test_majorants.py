"""A violation or a 1-norm gains from what the rates prove about the KKT residual."""

from dataclasses import replace

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._problems.algorithms.majorants import majorant_of

X = fov.Box([-2, -1], [2, 1])
PLAN = fov.mpc([[1, 0.5], [0, 1]], [0.125, 0.5], 1, 0.5, 2, -1, 1)
TIED = fov.qp(np.eye(2), A=[[1, 1]], l=0.5, u=0.5, q_x=np.eye(2), z_max=0.6)
DIVIDED = fov.qp(np.eye(2), A=3 * np.eye(2), l=-1, u=1, q_x=np.eye(2))
UNROLLING = ["regions", "dual_ascent", "quadratic", "milp", "obbt"]


@pytest.mark.parametrize("measure", ["violation", "kkt_1norm"])
@pytest.mark.parametrize(
    ("algorithm", "family"),
    [
        (fov.osqp, PLAN),
        (fov.admm, TIED),
        (fov.pdhg, TIED),
        (fov.douglas_rachford, TIED),
        (fov.fista, PLAN),
        (fov.projected_gradient, DIVIDED),
    ],
)
def test_a_majorant_is_never_below_its_measure(algorithm, family, measure):
    problem = algorithm(family, X, measure=measure)
    majorant = majorant_of(problem)
    for x in np.random.default_rng(0).uniform(X.lower, X.upper, (5, 2)):
        assert (np.array(problem.run(x, 8)[1]) <= np.array(majorant.run(x, 8)[1]) + 1e-14).all()


@pytest.mark.parametrize("measure", ["violation", "kkt_1norm", "kkt_2norm"])
def test_a_late_k_has_a_bound_from_the_rate(measure):
    problem = fov.osqp(PLAN, X, rho=1, measure=measure)
    assert fov.verify(problem, 400, tolerance=1e-6, without=UNROLLING).verdict == "verified"


@pytest.mark.parametrize("measure", ["violation", "kkt_1norm"])
def test_the_smallest_k_is_proved_for_ever(measure):
    problem = fov.osqp(PLAN, X, rho=1, measure=measure)
    answer = fov.smallest_iterations(problem, 1e-4)
    assert answer.for_ever
    assert answer.at_least <= answer.iterations <= 1.5 * answer.at_least
    corner = problem.run(X.upper, 2 * answer.stays_met_from)[1]
    assert max(corner[answer.stays_met_from - 1 :]) <= 1e-4


def test_limits_that_may_cross_have_no_majorant():
    family = fov.qp([[1.0]], A=[[1.0]], l=0, u=0, u_x=[[1.0]])
    assert majorant_of(fov.admm(family, fov.Box(-1, 1), measure="violation")) is None


def _drifting(state, x, k):
    """It moves too little to have a KKT residual, but is far outside the limits."""
    return tuple(0.5 * part + 5 for part in state)


@pytest.mark.parametrize("measure", ["violation", "kkt_1norm"])
@pytest.mark.parametrize("change", [{"norm": 2}, {"step": _drifting}])
def test_a_changed_problem_does_not_keep_the_majorant_of_the_built_in_one(measure, change):
    family = fov.qp(np.eye(4), A=np.eye(4), l=-1, u=1, q_x=3 * np.ones((4, 2)))
    problem = replace(fov.admm(family, X, measure=measure), **change)
    worst = problem.run(X.upper, 20)[1]
    result = fov.verify(problem, 20, without=[*UNROLLING, "witness_search"], time_limit=2)
    assert not [each for each in result.warnings if "discarded" in each]
    assert all(c.upper >= value for c, value in zip(result, worst, strict=True))
    if majorant := majorant_of(problem):
        assert (np.array(worst) <= np.array(majorant.run(X.upper, 20)[1]) + 1e-12).all()
