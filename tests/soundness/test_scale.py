"""Units change nothing, small residuals keep a valid bracket, and runs repeat."""

import numpy as np
import pytest

import pyomo_fov as fov
from tests.soundness.cases import make_case
from tests.soundness.draw import EDGES

GAP = 1e-3
PLAIN_SEEDS = [len(EDGES) * i for i in range(4)]
WAYS = [{}, {"without": ["regions"]}, {"strategy": "paper"}, {"strategy": "vanilla"}]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("seed", "options"), list(zip(PLAIN_SEEDS, WAYS, strict=True)))
def test_other_units_give_the_same_bracket(seed, options, unit):
    plain, scaled = (
        fov.verify(make_case(seed, size).problem, 3, gap=GAP, **options) for size in (1, unit)
    )
    assert plain.closed
    for one, other in zip(plain, scaled, strict=True):
        assert other.status == one.status
        assert other.lower / unit == pytest.approx(one.lower, rel=GAP, abs=one.floor)
        assert other.upper / unit == pytest.approx(one.upper, rel=GAP, abs=one.floor)


def halving(size):
    """From 0 to `size * x`. The residual is `2 * size / 2**K` at worst, and a float."""
    return fov.VerificationProblem(
        lambda z, x, k: fov.relu((z + size * x) / 2), fov.Box([-1, 1], [1, 2]), np.zeros(2)
    )


@pytest.mark.parametrize("size", [2.0**-20, 1.0, 2.0**20])
def test_residuals_far_below_the_iterates(size):
    result = fov.verify(halving(size), 60)
    for certificate in result:
        exact = 2 * size / 2**certificate.iteration
        assert certificate.lower - 1e-15 * size <= exact <= certificate.upper
    assert result[30].status == "closed"  # 1e-9 of the iterates
    assert result[60].status == "below_floor"


@pytest.mark.parametrize(("curvature", "unit"), [(1e60, 1e100), (1e-60, 1e-100)])
def test_units_whose_squares_overflow_still_get_a_bound(curvature, unit):
    """The residual halves in each iteration, from half of the largest linear cost."""
    family = fov.qp([[curvature]], q_x=[[curvature]], z_min=0)
    problem = fov.projected_gradient(family, fov.Box(-unit, unit), step=0.5 / curvature)
    worst = fov.verify(problem, 20, without=["affine_forms", "milp", "obbt"])[20]
    assert worst.upper >= curvature * unit / 2**20


def test_the_status_says_when_precision_runs_out():
    (certificate,) = fov.verify(halving(1.0), 1, gap=1e-16)
    assert certificate.status == "precision_limit"
    assert certificate.lower <= 1 <= certificate.upper


@pytest.mark.parametrize("options", WAYS[:3])
def test_one_seed_and_one_worker_give_one_result(options):
    def run():
        problem = make_case(0).problem
        result = fov.verify(problem, 3, gap=GAP, seed=7, **options)
        return [(c.lower, c.upper, c.x.tolist(), c.status, c.method) for c in result]

    assert run() == run()
