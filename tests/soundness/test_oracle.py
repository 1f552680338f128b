"""The exact answers are themselves held against closed forms, LPs and plain runs."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import pyomo_fov as fov
from tests.soundness import oracle
from tests.soundness.cases import make_case


def test_a_peak_inside_the_set():
    def tent(z, x, k):
        return 1 - 2 * fov.relu(z - 0.5) - 2 * fov.relu(0.5 - z)

    problem = fov.VerificationProblem(
        tent, fov.Box(0.1, 0.3), lambda x: x, lambda new, old, x, k: new
    )
    assert oracle.worst_case(problem, 3).norms.astype(float) == pytest.approx([0.6, 1, 1])


@pytest.mark.parametrize("seed", range(4))
def test_against_one_lp_for_each_pattern(seed):
    rng = np.random.default_rng(seed)
    W, b, H = rng.normal(size=(4, 4)), rng.normal(size=4) / 2, rng.normal(size=4)
    A_ub, A_eq = rng.normal(size=(2, 4)), rng.normal(size=(1, 4))
    problem = fov.VerificationProblem(
        lambda z, x, k: H @ fov.relu(W @ x + b),
        fov.Polyhedron(A_ub, [0.5, 0.5], A_eq, [0.1], -np.ones(4), np.ones(4)),
        start=[0.0],
    )
    best = [-np.inf, -np.inf]
    for active, column in product(map(np.array, product((0, 1), repeat=4)), (0, 1)):
        signs, weights = 1 - 2 * active, (1 - 2 * column) * H * active
        rows, limits = np.vstack([A_ub, signs[:, None] * W]), np.r_[0.5, 0.5, -signs * b]
        lp = linprog(-weights @ W, rows, limits, A_eq, [0.1], bounds=(-1, 1))
        if lp.success:
            best[column] = max(best[column], weights @ b - lp.fun)
    assert oracle.worst_case(problem, 1).largest[0].astype(float) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("seed", range(100, 126))
def test_a_replay_matches_a_plain_run(seed):
    case = make_case(seed)
    rng = np.random.default_rng(seed)
    problem, K = case.problem, min(case.iterations, 4)

    def draw(region):
        lower, upper = np.nan_to_num([region.lower, region.upper], posinf=1, neginf=-1)
        return rng.uniform(lower, upper)

    x = draw(problem.parameters)
    start = [draw(p) if isinstance(p, fov.Polyhedron) else p for p in oracle.parts(problem.start)]
    start = tuple(start) if isinstance(problem.start, tuple) else start[0]
    replayed = oracle.replay(problem, K, x, start)
    error = np.abs(replayed.norms - problem.run(x, K, start)[1])
    assert (error <= 1e-12 * replayed.size.max(axis=1)).all()
