"""What `osqp_settings` returns is all that the real solver needs."""

import cvxpy as cp
import numpy as np
import osqp
import pytest

import pyomo_fov as fov
from pyomo_fov._algorithms.osqp.settings import FURTHER, MODELLED
from tests.questions.stopping.real import CART, PLANT, STATES, Solver, grid, residual


def test_the_solver_does_not_stop_at_its_first_check():
    problem = fov.osqp(CART, STATES, rho=2.5)
    solver = Solver(CART, fov.osqp_settings(problem, 40))
    for x in grid(STATES, 3):  # one solver, so it must not start warm either
        solution, (states, _) = solver.solve(x), problem.run(x, 40)
        assert solution.info.iter == 40
        np.testing.assert_allclose(solution.x, states[40][0], atol=1e-11)


def test_the_note_lists_the_same_settings():
    problem = fov.osqp(CART, STATES, rho=2.5, start=np.ones(3))
    settings = fov.osqp_settings(problem, 7)
    assert (settings.pop("max_iter"), settings["warm_starting"]) == (7, True)
    assert all(f"{name}={value!r}" in problem.notes[0] for name, value in settings.items())


def test_every_setting_of_the_real_solver_is_classed():
    own = {name for name in dir(osqp.OSQP().ext.OSQPSettings) if not name.startswith("_")}
    assert len(own) > 20
    assert own <= {*MODELLED, *FURTHER}


def test_a_users_dictionary_is_accepted_and_its_harmless_part_passed_on():
    given = {"rho": 2.5, "adaptive_rho": 0, "polish": False, "max_iter": 9, "delta": 1e-5}
    problem = fov.osqp(CART, STATES, **given)
    settings = fov.osqp_settings(problem, problem.iterations)
    assert (settings["max_iter"], settings["delta"]) == (9, 1e-5)
    assert fov.osqp_settings(fov.osqp(CART, STATES, **settings), 9) == settings


@pytest.mark.parametrize(
    "setting",
    [
        {"adaptive_rho": True},
        {"polishing": True},
        {"polish": 1},
        {"time_limit": 0.01},
        {"solver_type": "indirect"},
        {"scaled_termination": True},
        {"rhoo": 1},
    ],
    ids=str,
)
def test_a_setting_that_cannot_be_certified_is_refused_by_name(setting):
    with pytest.raises(fov.ProblemError, match=next(iter(setting))):
        fov.osqp(CART, STATES, scaling=10, **setting)


def test_only_a_proved_answer_for_osqp_has_settings():
    with pytest.raises(fov.ProblemError, match=r"made by fov\.osqp"):
        fov.osqp_settings(fov.admm(CART, STATES), 5)
    problem = fov.osqp(CART, STATES)
    with pytest.raises(fov.ProblemError, match="proves no K"):
        fov.osqp_settings(problem, fov.smallest_iterations(problem, 1e-9, 2, risk=0.5))


def test_a_start_with_w_is_what_the_solver_carries_over():
    first, second, problem = [2, 1], [-2, 0.3], fov.osqp(CART, STATES, rho=2.5)
    warm = fov.osqp(CART, STATES, rho=2.5, start=problem.run(first, 3)[0][-1])
    solver = Solver(CART, fov.osqp_settings(warm, 3))
    solver.solve(first)
    assert residual(solver.solve(second)) == pytest.approx(warm.run(second, 3)[1][-1], rel=1e-9)


def _tracking_model():
    S, U = cp.Variable((2, 4), name="S"), cp.Variable((1, 3), name="U")
    s0, (A, B) = cp.Parameter(2, name="s0"), PLANT
    plant = [S[:, 0] == s0, S[:, 1:] == A @ S[:, :-1] + B @ U, cp.abs(U) <= 1]
    cost = sum(cp.sum_squares(S[:, t + 1] - np.array([1.0, 0])) for t in range(3))
    return cp.Problem(cp.Minimize(cost + 0.5 * cp.sum_squares(U)), plant), s0


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("warm_start", [False, True])
def test_iterates_carry_over_to_cvxpys_own_solve(warm_start):
    model, s0 = _tracking_model()
    problem = fov.osqp(fov.from_cvxpy(model, solver="OSQP").family, STATES, rho=0.5)
    assert any("hold for problem.solve" in note for note in problem.notes)
    for x in grid(STATES, 2):
        s0.value = x
        model.solve(cp.OSQP, warm_start=warm_start, **fov.osqp_settings(problem, 30))
        found = residual(model.solver_stats.extra_stats)
        assert found == pytest.approx(problem.run(x, 30)[1][-1], rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_cvxpys_own_warm_start_replays_a_witness():
    model, s0 = _tracking_model()
    problem = fov.osqp(fov.from_cvxpy(model, solver="OSQP").family, STATES, rho=0.5)
    answer = fov.smallest_iterations(problem, 1e-3, 5, drift=0.1, risk=0.5, time_limit=3)
    settings = fov.osqp_settings(problem, 1) | {"warm_starting": True, "eps_abs": 1e-3}
    for each in answer.sequence:
        s0.value = each.x
        model.solve(cp.OSQP, **settings | {"max_iter": each.iterations})
    found = residual(model.solver_stats.extra_stats)
    assert found == pytest.approx(answer.result[5].lower, rel=1e-6)


def test_the_usual_family_from_cvxpy_says_that_it_is_not_cvxpys():
    family = fov.from_cvxpy(_tracking_model()[0]).family
    assert any('solver="OSQP"' in note for note in fov.osqp(family, STATES).notes)
