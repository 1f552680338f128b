"""Built-in algorithms whose step size, momentum or penalty changes with k."""

import itertools

import numpy as np
import pytest

import pyomo_fov as fov

P = np.array([[2.0, 0.6], [0.6, 1.0]])
X = fov.Box([-2, -1], [1, 2])
BOX = fov.qp(P, q_x=-np.eye(2), z_min=0, z_max=1)
ROWS = fov.qp(P, A=[[1.0, 1.0], [1.0, -2.0]], l=[-1, -1], u=[0.5, 1], q_x=-np.eye(2))
LASSO = fov.lasso([[1.0, 0.4], [0.2, 0.9]], 0.2)
SIZES = [0.2, 0.45, 0.3, 0.15]
CASES = [
    (fov.gradient_descent, fov.qp(P, q_x=-np.eye(2)), "step"),
    (fov.projected_gradient, BOX, "step"),
    (fov.fast_gradient, BOX, "step"),
    (fov.fast_gradient, BOX, "beta"),
    (fov.ista, LASSO, "step"),
    (fov.fista, LASSO, "step"),
    (fov.douglas_rachford, LASSO, "step"),
    (fov.douglas_rachford, BOX, "step"),
    (fov.pdhg, ROWS, "step"),
    (fov.admm, ROWS, "rho"),
]
each_case = pytest.mark.parametrize(("algorithm", "family", "name"), CASES)
GRID = list(itertools.product(np.linspace(-2, 1, 7), np.linspace(-1, 2, 7)))


def first_part(state):
    return state[0] if isinstance(state, tuple) else state


def test_a_list_and_a_function_run_the_textbook_iteration():
    problem = fov.fast_gradient(BOX, X, step=SIZES, beta=lambda k: 0.1 * k)
    x = np.array([0.9, 0.7])
    z = w = np.zeros(2)
    for k, size in enumerate(SIZES):
        new = np.clip(w - size * (P @ w - x), 0, 1)
        w = new + 0.1 * k * (new - z)
        z = new
    states, residuals = problem.run(x, 4)
    assert np.allclose(states[-1], [z, w])
    assert np.isclose(residuals[-1], np.abs(P @ z - x).max())  # no limit binds


@each_case
def test_the_brackets_hold_a_grid_of_runs(algorithm, family, name):
    problem = algorithm(family, X, **{name: SIZES})
    result = fov.verify(problem, 4)
    worst = np.max([problem.run(x, 4)[1] for x in GRID], axis=0)
    assert all(each.closed for each in result)
    assert (worst <= [each.upper * (1 + 1e-9) for each in result]).all()


@each_case
def test_a_changing_setting_finds_the_same_solution(algorithm, family, name):
    x = [0.9, 1.7]
    wanted = algorithm(family, X).run(x, 500)[0][-1]
    states, residuals = algorithm(family, X, **{name: lambda k: SIZES[k % 4]}).run(x, 500)
    assert np.allclose(first_part(states[-1]), first_part(wanted), atol=1e-7)
    assert residuals[-1] < 1e-7


def test_the_residual_of_a_splitting_is_the_kkt_residual_at_each_k():
    x = np.array([0.9, 1.7])
    states, residuals = fov.admm(ROWS, X, rho=SIZES).run(x, 4)
    for k in range(1, 4):
        z, v = states[k + 1][0], states[k][1]
        w = np.clip(v, ROWS.l, ROWS.u)
        y = SIZES[k - 1] * (v - w)
        assert np.isclose(residuals[k], np.abs([*P @ z - x + ROWS.A.T @ y, *ROWS.A @ z - w]).max())
    states, residuals = fov.douglas_rachford(BOX, X, step=SIZES).run(x, 4)
    for k in range(1, 4):
        z, v = states[k + 1][0], states[k][1]
        assert np.isclose(residuals[k], np.abs(P @ z - x + (v - z) / SIZES[k - 1]).max())


def test_nothing_is_claimed_past_the_end():
    problem = fov.projected_gradient(BOX, X, step=[0.4] * 30)
    for ask in (
        lambda: fov.verify(problem, 31),
        lambda: problem.run([0, 0], 31),
        lambda: fov.smallest_iterations(problem, 1e-2, iterations=31),
        lambda: fov.projected_gradient(BOX, X, step=SIZES, iterations=5),
    ):
        with pytest.raises(fov.ProblemError, match="schedule of step defines"):
            ask()
    with pytest.raises(fov.ProblemError):
        fov.later_bound(problem, fov.verify(problem, 3), 40)
    answer = fov.smallest_iterations(problem, 1e-2)
    assert answer.at_least <= answer.iterations <= 30
    assert not answer.for_ever
    assert len(answer.result) <= 30
    assert fov.smallest_iterations(problem, 1e-12, time_limit=1).iterations is None


@each_case
def test_a_late_jump_is_not_hidden_by_a_theorem(algorithm, family, name):
    problem = algorithm(family, X, **{name: [0.3] * 11 + [40.0] * 3})
    without = ["regions", "splitting", "quadratic", "milp", "obbt", "witness_search"]
    result = fov.verify(problem, 14, without=without)
    worst = np.max([problem.run(x, 14)[1] for x in GRID], axis=0)
    assert not result.warnings
    assert (worst <= [each.upper * (1 + 1e-9) for each in result]).all()


def test_a_late_bound_follows_the_product_of_the_steps_factors():
    """The residual of this one variable is `|x|` times the product of `|1 - t|` so far."""
    sizes = np.resize([0.2, 1.6, 0.5, 2.1], 60)
    problem = fov.gradient_descent(fov.qp([[1.0]], q_x=[[1.0]]), fov.Box([-1], [1]), step=sizes)
    exact = np.cumprod(np.abs(1 - sizes))
    bound = fov.later_bound(problem, fov.verify(problem, 2), 40, through=50)
    assert exact[39:50].max() <= bound <= 10 * exact[39:50].max()


def test_a_schedule_gets_an_iteration_limit_far_past_what_is_unrolled():
    root, mixing = np.random.default_rng(0).normal(size=(2, 8, 8))
    cost = root @ root.T / 16 + np.eye(8)
    sizes = (1 + 0.5 / np.arange(1, 101)) / np.linalg.norm(cost, 2)
    family = fov.qp(cost, q_x=mixing, z_min=0)
    problem = fov.projected_gradient(family, fov.Box(-np.ones(8), 1), step=sizes)
    answer = fov.smallest_iterations(problem, 1e-9, time_limit=3)
    assert answer.at_least <= answer.iterations <= 1.5 * answer.at_least


def test_the_identity_covers_entries_past_the_brackets():
    one, other = (fov.ista(LASSO, X, step=[*SIZES, last]) for last in (0.1, 0.2))
    assert fov.verify(one, 2).identity != fov.verify(other, 2).identity
    assert not fov.check(other, fov.verify(one, 5)).passed


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_file_holds_a_schedule(tmp_path, suffix):
    problem = fov.fast_gradient(BOX, X, step=SIZES, beta=lambda k: k / 7, iterations=4)
    fov.save_problem(problem, tmp_path / f"problem.{suffix}")
    loaded = fov.load(tmp_path / f"problem.{suffix}")
    assert np.array_equal(loaded.run([1, 1], 4)[1], problem.run([1, 1], 4)[1])
    assert fov.check(loaded, fov.verify(problem)).passed


def test_what_needs_constant_settings_refuses_a_schedule():
    problem = fov.projected_gradient(BOX, X, step=[0.4] * 40)
    with pytest.raises(fov.ProblemError, match="no schedule"):
        fov.baselines.pep(problem, 3, radius=1.0)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ([], "number or a list"),
        ([[1, 2], [3, 4]], "number or a list"),
        ([0.1, -1], "step at k=1 must be above 0"),
        (lambda k: 0.3 - 0.1 * (k == 7) * 5, "step at k=7 must be above 0"),
        (lambda k: [0.1, 0.2], "step at k=0 must be one number"),
        (lambda k: {1: 0.1}[k], "k counts from 0"),
    ],
)
def test_a_bad_schedule_is_refused(step, message):
    with pytest.raises(fov.ProblemError, match=message):
        fov.ista(LASSO, X, step=step)
