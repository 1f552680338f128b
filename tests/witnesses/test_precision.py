"""`error=` against closed forms, runs in float32, and OSQP's generated C code."""

import shutil
import subprocess

import numpy as np
import pytest

import pyomo_fov as fov
from tests.questions.stopping.real import CART, STATES, Solver, grid

HALVING = fov.VerificationProblem(
    lambda z, x, k: z / 2 + x / 2, fov.Box(0, 8), [0.0], lambda new, old, x, k: new - x
)
MAIN = """
#include <stdio.h>
#include "osqp.h"
#include "workspace.h"
int main(void) {
  OSQPFloat q[3];
  while (scanf("%f %f %f", q, q + 1, q + 2) == 3) {
    osqp_update_data_vec(&solver, q, 0, 0);
    osqp_solve(&solver);
    for (int i = 0; i < 3; i++) printf("%.9g ", solver.solution->x[i]);
    printf("%.9g %.9g\\n", solver.info->prim_res, solver.info->dual_res);
  }
  return 0;
}
"""


@pytest.mark.parametrize("strategy", ["auto", "paper", "vanilla"])
def test_closed_form(strategy):
    """Errors of -0.01 leave `8 / 2**K + 0.02 * (1 - 2**-K)` to go."""
    for each in fov.verify(HALVING, 8, error=0.01, strategy=strategy, time_limit=20):
        share = 0.5**each.iteration
        assert each.lower == pytest.approx(8 * share)
        assert 8 * share + 0.02 * (1 - share) <= each.upper <= 1.05 * 8 * share + 0.04


def test_a_tolerance_below_the_settling_level_is_said_to_be():
    answer = fov.smallest_iterations(HALVING, 0.015, error=0.01, risk=0.1, time_limit=20)
    assert answer.iterations is None
    assert "settle" in repr(answer)
    assert fov.smallest_iterations(HALVING, 0.1, error=0.01, risk=0.1, time_limit=3).iterations == 7


def test_a_result_without_the_error_does_not_pass_for_one_with_it():
    plain, inexact = fov.verify(HALVING, 3), fov.verify(HALVING, 3, error=0.01, time_limit=5)
    assert fov.check(HALVING, inexact).passed
    with pytest.raises(fov.ProblemError, match="different problem"):
        fov.verify(HALVING, 3, error=0.01, resume=plain)


def test_runs_in_float32_stay_below_the_bounds():
    step = 1 / np.linalg.norm(CART.P, 2)
    problem = fov.projected_gradient(CART, STATES, step=step)
    result = fov.verify(problem, 150, error="float32", time_limit=3)
    assert any("estimate" in note and "not a proof" in note for note in result.notes)
    P, q = np.float32(CART.P), np.float32(CART.q_x) @ np.float32(grid(STATES, 31).T)
    z, estimate, worst = np.zeros_like(q), fov.estimate_error(problem), []
    for _ in result:
        exact = np.clip(z - step * (CART.P @ z + CART.q_x @ grid(STATES, 31).T), -1, 1)
        z, old = np.clip(z - np.float32(step) * (P @ z + q), -1, 1), z
        assert z.dtype == np.float32
        assert (np.abs(z - exact).max(axis=1) <= estimate).all()
        worst.append(np.abs((CART.P - np.eye(3) / step) @ (z - old)).max())
    assert all(found <= each.upper for found, each in zip(worst, result, strict=True))
    assert result[150].upper < 1e-3


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_osqps_generated_code_in_single_precision(tmp_path):
    problem, count = fov.osqp(CART, STATES, rho=2.5), 60
    bound = fov.verify(problem, count, error="float32", time_limit=3)[count].upper
    solver = Solver(CART, fov.osqp_settings(problem, count))
    solver.osqp.codegen(str(tmp_path / "c"), use_float=True, extension_name=None)
    folder = tmp_path / "c"
    (folder / "main.c").write_text(MAIN)
    sources = ["main.c", "workspace.c", *map(str, folder.glob("src/*.c"))]
    flags = ["-I.", "-Iinc/public", "-Iinc/private", "-o", "run", "-lm"]
    subprocess.run(["cc", *sources, *flags], cwd=folder, check=True)
    points = grid(STATES, 21)
    costs = "\n".join(" ".join(map(str, CART.at(x)[0])) for x in points)
    printed = subprocess.run([folder / "run"], input=costs, text=True, capture_output=True).stdout
    found = np.loadtxt(printed.splitlines())
    assert found.shape == (len(points), 5)
    without_error = fov.verify(problem, count, time_limit=3)[count].upper
    assert without_error < found[:, 3:].max() <= bound < 1e-3


@pytest.mark.parametrize(
    ("error", "words"), [(-1, "at least 0"), ([1, 2], "2 entries"), ("float8", "float32")]
)
def test_bad_input(error, words):
    with pytest.raises(fov.ProblemError, match=words):
        fov.verify(HALVING, 2, error=error)
