"""Kernels give the same bits whether they are interpreted or compiled."""

import subprocess
import sys

import numpy as np

import pyomo_fov as fov
from pyomo_fov._core import compiled
from pyomo_fov._graph.graph import AffineMap


def test_both_ways_give_the_same_brackets(monkeypatch):
    problem = fov.fista(fov.lasso([[1, 0.5, -1], [0.2, -1, 0.4]], 0.2), fov.Box([-1, -1], [1, 1]))

    def brackets(call):
        monkeypatch.setattr(compiled.Kernel, "__call__", call)
        results = [fov.verify(problem, 5, gap=0.01, without=off) for off in ([], ["regions"])]
        return [(each.lower, each.upper) for result in results for each in result]

    interpreted = brackets(lambda kernel, _, *values: kernel._function(*values))
    monkeypatch.undo()
    monkeypatch.setattr(compiled, "_SECONDS_PER_STEP", 1e9)
    assert brackets(compiled.Kernel.__call__) == interpreted


def test_a_sparse_product_against_numpy():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 60)) * (rng.random((40, 60)) < 0.08)
    affine, columns = AffineMap(matrix, 0 * matrix), rng.normal(size=(65, 700))
    np.testing.assert_allclose(affine(columns), matrix @ columns[:60], atol=1e-13)
    np.testing.assert_allclose(
        affine(columns, np.array([5, 2])), matrix[[5, 2]] @ columns[:60], atol=1e-13
    )
    onto = columns.copy()
    affine.pull_back(columns[:40], onto)
    np.testing.assert_allclose(onto[:60], columns[:60] + matrix.T @ columns[:40], atol=1e-13)


def test_a_small_problem_never_imports_numba():
    script = """
import sys, numpy as np, pyomo_fov as fov
A = np.random.default_rng(0).normal(size=(5, 3))
step = lambda z, x, k: fov.relu(z - 0.1 * A.T @ (A @ z - x))
assert fov.verify(fov.VerificationProblem(step, fov.Box([10] * 5, [11] * 5), np.ones(3)), 10).closed
assert "numba" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
