"""Hold the checker's bounds against runs that err as much as it allows, and rational optima."""

from fractions import Fraction

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov import checker
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._graph.recording.problem import parts_of
from pyomo_fov._questions.proof.floats import NoEvidence
from pyomo_fov._questions.proof.prover import exact_problem, find_proof
from pyomo_fov._questions.proof.statement import statement_of
from pyomo_fov._questions.proof.witness import least_measure
from tests.soundness.dual_judge import Truth, make_dual_case

_LONGEST = 300


def case_of(method, seed):
    """Return a problem, its family, a tolerance, and some parameters."""
    case = make_dual_case(seed)
    family = case.family
    tolerance = fov.Tolerance(violation=1e-2 * case.rows, cost=1e-2 * case.cost)
    rng = np.random.default_rng([seed, 21])
    settings = {}
    if method is fov.osqp:
        rho = np.clip(rng.uniform(0.5, 5) * case.cost / case.rows**2, 1e-12, 1e12)
        settings = {
            "rho": rho,
            "alpha": rng.uniform(1, 1.8),
            "sigma": 1e-2 * family.P.diagonal().min(),
        }
    if method is fov.projected_gradient:
        root = rng.normal(size=(3, 3))
        q_x = 3 * rng.normal(size=(3, case.box.size))
        limits = {"l": [-0.5, -np.inf, 0.2], "u": [1, 0.3, 0.2 + rng.integers(2)]}
        family = fov.qp(root @ root.T + np.eye(3) / 2, q_x=q_x, A=np.eye(3), **limits)
        tolerance = fov.Tolerance(violation=1e-2, cost=1e-2)
    return method(family, case.box, measure=tolerance, **settings), family, tolerance, case.points


def residual_of(family, x, state):
    z, y, w = state
    return np.abs(np.r_[family.P @ z + family.at(x)[0] + family.A.T @ y, family.A @ z - w]).max()


def bounds_of(proof, measure, error):
    rule = proof.rule
    counts = np.unique(np.geomspace(1, _LONGEST, 12).astype(int)).tolist()
    try:
        return {
            k: checker.bound(rule.problem, measure, rule.bounds(k, Fraction(error))) for k in counts
        }
    except checker.Refusal:  # the error is too large for the rates
        return {}


def judge(method, seed):
    """Return how many bounds were held against runs."""
    problem, family, tolerance, points = case_of(method, seed)
    try:
        proof, _ = find_proof(problem, 1.0, Deadline(10))
    except NoEvidence:
        return 0
    rng = np.random.default_rng([seed, 22])
    tested = 0
    for error in (1e-12, 1e-4):
        excesses = bounds_of(proof, proof.statement["measure"], 1.001 * error)
        residuals = bounds_of(proof, "kkt", 1.001 * error) if method is fov.osqp else {}
        for x in points:
            truth = Truth(family, x)
            state = problem.start
            is_one_part = not isinstance(state, tuple)
            pushes = [error * rng.choice([-1, 1], len(each)) for each in parts_of(state)]
            for k in range(1, _LONGEST + 1):
                state = problem.step(state, x, k - 1)
                state = state + pushes[0] if is_one_part else tuple(map(np.add, state, pushes))
                if k in excesses:
                    z = parts_of(state)[0]
                    assert truth.excess(z, tolerance) <= excesses[k], (seed, error, x, k)
                    tested += 1
                if k in residuals:
                    assert residual_of(family, x, state) <= residuals[k], (seed, error, x, k)
    return tested


@pytest.mark.parametrize("method", [fov.dual_fast_gradient, fov.osqp, fov.projected_gradient])
@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 32), marks=pytest.mark.slow)])
def test_no_run_exceeds_a_bound_of_the_checker(method, seeds):
    with_evidence = sum(judge(method, seed) > 0 for seed in seeds)
    assert with_evidence >= len(seeds) / 4


@pytest.mark.parametrize("method", [fov.dual_fast_gradient, fov.osqp, fov.projected_gradient])
def test_a_witness_has_the_excess_of_the_traced_run(method):
    compared = 0
    for seed in range(24):
        problem, family, tolerance, points = case_of(method, seed)
        x = points[seed % len(points)]
        iterations = 1 + seed % 5
        try:
            statement = statement_of(problem, 1.0)
            least, _ = least_measure(exact_problem(statement), statement, x, iterations, np.inf)
        except (NoEvidence, checker.Refusal):  # some cases are scaled too badly
            continue
        state = problem.start
        for k in range(iterations):
            state = problem.step(state, x, k)
        excess = max(Truth(family, x).excess(parts_of(state)[0], tolerance), 0)
        assert excess * (1 - 1e-3) - 1e-3 <= least <= excess * (1 + 1e-6) + 1e-6, seed
        compared += excess > 1
    assert compared >= 6
