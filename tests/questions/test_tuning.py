import numpy as np
import pytest

import pyomo_fov as fov

UNIT = fov.Box([0.5], [1.0])


def descent(step=None):
    """Its worst residual at K is `|1 - step| ** K`."""
    return fov.gradient_descent(fov.qp(P=[[1.0]], q_x=[[-1.0]]), UNIT, step=step)


@pytest.mark.parametrize("problem", [descent(), descent])
def test_the_best_step_matches_a_closed_form(problem):
    tuning = fov.tune(problem, np.array([0.2, 0.9, 1.5]), 4, setting="step")
    assert tuning.contenders == (tuning.best,)
    assert tuning.best.value == 0.9
    for candidate in tuning.candidates:
        assert candidate.lower * (1 - 1e-9) <= (1 - candidate.value) ** 4 <= candidate.upper


def test_a_tie_is_called_a_tie():
    tuning = fov.tune(descent, [0.5, 0.1, 1.5], 3)
    assert [candidate.value for candidate in tuning.contenders] == [0.5, 1.5]
    assert "may be as good" in repr(tuning)


def test_a_value_that_cannot_win_is_left_open():
    family = fov.mpc([[1, 0.5], [0, 1]], [0.125, 0.5], 1, 0.5, 3, -1, 1)
    problem = fov.osqp(family, fov.Box([-2, -1], [2, 1]))
    tuning = fov.tune(problem, [0.05, 1.0], 12, setting="rho", gap=1e-3)
    loser = tuning.candidates[0]
    assert tuning.best.result[12].closed
    assert loser.lower > tuning.best.upper
    assert not loser.result[12].closed


def test_an_interrupt_while_tracing_keeps_the_earlier_values():
    interrupts = [KeyboardInterrupt]

    def build(factor):
        def step(z, x, k):
            if factor == 2 and interrupts:
                raise interrupts.pop()
            return z + factor * x

        return fov.VerificationProblem(step, UNIT, [0.0])

    first, _, last = fov.tune(build, [1, 2, 3], 4).candidates
    assert first.upper == pytest.approx(1)
    assert last.result[4].status == "interrupted"


def test_running_out_of_time_rules_out_nothing():
    assert len(fov.tune(descent, [0.2, 0.9], 9, time_limit=0).contenders) == 2


@pytest.mark.parametrize(
    ("problem", "values", "setting", "message"),
    [
        (descent(), [], "step", "at least one value"),
        (descent(), [1], None, "setting="),
        (descent(), [1], "rho", "no setting 'rho'"),
        (descent(), [1, -1], "step", "step must be above 0"),
        (print, [1], None, "a function that returns one"),
    ],
)
def test_bad_input_is_named(problem, values, setting, message):
    with pytest.raises(fov.ProblemError, match=message):
        fov.tune(problem, values, 3, setting=setting)


def test_a_tolerance_compares_the_iterations_on_a_grid_of_its_own():
    tuning = fov.tune(descent(0.6), tolerance=1e-4, risk=0.1)
    assert (tuning.setting, tuning.best.value) == ("step", 0.9)
    assert [each.value for each in tuning.contenders] == [0.9, 1.14]  # both need 5
    for each in tuning.candidates:
        exact = np.ceil(np.log(1e-4) / np.log(abs(1 - each.value)) - 1e-9)
        assert each.answer.at_least <= exact + 1
        assert exact <= (each.answer.iterations or np.inf)
    assert "statistical" in repr(tuning)


def test_a_grid_needs_a_built_in_algorithm():
    with pytest.raises(fov.ProblemError, match="values is missing"):
        fov.tune(descent, tolerance=1e-3)
