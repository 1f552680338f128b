"""Quadratic constraints, against runs, a grid and closed forms."""

import itertools

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.quadratic import builder
from pyomo_fov._bounds.quadratic import products as kinds
from pyomo_fov._bounds.quadratic.builder import relax
from pyomo_fov._bounds.quadratic.lagrangian import Lagrangian
from pyomo_fov._bounds.quadratic.length import largest_length
from pyomo_fov._bounds.quadratic.mixing import DualPoint
from pyomo_fov._bounds.quadratic.plain import PlainSearch
from pyomo_fov._bounds.quadratic.preconditioned import PreconditionedSearch
from pyomo_fov._bounds.quadratic.relaxation import AffineRows, Objective
from pyomo_fov._bounds.sweep import free_inputs, propagate_forms
from pyomo_fov._core.deadline import NEVER
from pyomo_fov._core.sets.domain import Domain
from pyomo_fov._graph.recording.unrolling import trace
from pyomo_fov._graph.simulate import residual_norms, simulate
from pyomo_fov._rates.norms.steady import enclosed

SQUARE = fov.Box([-1, -1], [1, 1])
GRID = np.array(list(itertools.product(np.linspace(-1, 1, 101), repeat=2))).T
ONLY_QUADRATIC = ["dual_ascent", "splitting", "regions", "theory", "obbt", "milp"]


def enclosure_of(graph):
    enclosure = enclosed(graph, Domain.of_box(graph.inputs))
    propagate_forms(graph, enclosure, NEVER)
    return enclosure


def lasso(algorithm, seed, **options):
    return algorithm(
        fov.lasso(np.random.default_rng(seed).normal(size=(2, 3)), 0.2), SQUARE, **options
    )


def test_a_linear_step_gives_the_longest_corner():
    graph = trace(fov.VerificationProblem(lambda z, x, k: z / 2 + x, SQUARE, np.zeros(2)), 4)
    bound = largest_length(graph, enclosure_of(graph), graph.stages[-1].residual, NEVER)
    assert 2**0.5 / 8 <= bound <= 1.05 * 2**0.5 / 8


@pytest.mark.parametrize("algorithm", [fov.ista, fov.fista, fov.admm])
@pytest.mark.parametrize("seed", range(2))
def test_the_bound_lies_above_a_grid(algorithm, seed):
    graph = trace(lasso(algorithm, seed), 6)
    *_, (stage, signals) = simulate(graph, GRID)
    reached = np.linalg.norm(stage.residual(signals), axis=0).max()
    assert (
        reached <= largest_length(graph, enclosure_of(graph), stage.residual, NEVER) <= 4 * reached
    )


def test_a_unit_that_an_error_moves_across_its_kink_is_not_taken_for_a_point():
    """Errors of `e` keep `z` within `[-e, 2e]`, and can make a move of `2e`."""
    error = 1e-3
    step = lambda z, x, k: fov.relu(z / 2 + x)  # noqa: E731
    graph = trace(fov.VerificationProblem(step, fov.Box([0], [0]), np.zeros(1), error=error), 8)
    reading = graph.stages[-1].residual
    enclosure = enclosure_of(graph)
    relaxation = relax(graph, enclosure.inputs, free_inputs(enclosure), enclosure.units, reading)
    assert len(relaxation.clips.values) == 7
    assert 2 * error <= relaxation.reading.sizes[0] <= 4 * error


def relaxed(graph, widening=0.0):
    """Relax the last residual, with ranges for the units that are wider by so much."""
    enclosure = enclosure_of(graph)
    units = Interval(enclosure.units.lower - widening, enclosure.units.upper + widening)
    reading = graph.stages[-1].residual
    return relax(graph, enclosure.inputs, free_inputs(enclosure), units, reading)


def last_residuals(graph, points):
    *_, (stage, signals) = simulate(graph, points)
    return stage.residual(signals)


def long_steps(rows, columns, iterations, project=fov.relu):
    """Projected gradient with silver step sizes, some of which make the ranges grow."""
    A = np.random.default_rng(0).normal(size=(rows, columns))
    sizes = [1 + (1 + 2**0.5) ** ((t & -t).bit_length() - 2) for t in range(1, iterations + 1)]
    sizes = np.array(sizes) / np.linalg.norm(A, 2) ** 2
    step = lambda z, x, k: project(z - sizes[k] * A.T @ (A @ z - x))  # noqa: E731
    problem = fov.VerificationProblem(step, fov.Box(-np.ones(rows), 1), np.zeros(columns))
    return trace(problem, iterations)


def two_thresholds():
    """Units with several clips each, on a set with a row that cuts its box."""
    M = np.array([[0.5, -0.9], [0.8, 0.4]])

    def step(z, x, k):
        bent = fov.piecewise_linear(M @ z + x, [-0.5, 0, 0.4], [-1, 0, 0.1], left_slope=0.5)
        return np.minimum(bent, 0.3 * fov.soft_threshold(z[::-1] - x, 0.1 * (1 + k % 2)))

    cut = fov.Polyhedron(lower=[-1, -1], upper=[1, 1], A_ub=[[1, 1]], b_ub=[1.9])
    return trace(fov.VerificationProblem(step, cut, np.zeros(2)), 3)


GRAPHS = {
    "fista": lambda: trace(lasso(fov.fista, 0), 5),
    "long steps": lambda: long_steps(2, 3, 5),
    "two thresholds": two_thresholds,
    "simplex": lambda: long_steps(2, 4, 4, lambda v: fov.steps.project_simplex(v, 0.7)),
    "l1 ball": lambda: long_steps(2, 3, 4, lambda v: fov.steps.project_l1_ball(v, 0.7)),
}


@pytest.fixture(params=itertools.product(GRAPHS, [0.0, 1e9, np.inf]), ids=str)
def case(request, monkeypatch):
    """Return all the constraints there are, and the symbols and the residual on many runs."""
    name, widening = request.param
    graph = GRAPHS[name]()
    monkeypatch.setattr(builder, "_SAMPLES", 500)
    with np.errstate(invalid="ignore"):
        relaxation = relaxed(graph, widening)
    products = kinds.Products(relaxation)
    clips = relaxation.clips
    a, b = np.indices((len(relaxation.names),) * 2).reshape(2, -1)
    tests = np.isin(a, clips.values) & (b < relaxation.size)
    first, second = clips.values[np.argwhere(clips.families[:, None] == clips.families).T]
    keys = np.concatenate(
        [
            products.usual(),
            *(kinds.keys_of(kinds.PAIR, a, b, signs) for signs in range(4)),
            *(kinds.keys_of(kinds.TEST, a[tests], b[tests], sign) for sign in range(2)),
            *(kinds.keys_of(kind, first, second, 0) for kind in (kinds.TWIN, kinds.CHANGE)),
        ]
    )
    points = relaxation.samples[1:3]
    inside = (graph.inputs.A_ub @ points <= graph.inputs.b_ub[:, None]).all(axis=0)
    residuals = last_residuals(graph, points[:, inside])
    return products, keys[products.exist(keys)], relaxation.samples[:, inside], residuals


def test_the_forms_are_exact_and_every_constraint_holds_on_runs(case):
    products, keys, symbols, residuals = case
    np.testing.assert_allclose(products.relaxation.reading.terms @ symbols, residuals, atol=1e-12)
    assert products.relaxation.reading.radius.max() < 1e-10
    nodes = products.relaxation.nodes(symbols)
    left, right = (side.matrix(len(nodes)) @ nodes for side in products.sides(keys))
    assert {kinds.PAIR, kinds.END, kinds.TWIN, kinds.CHANGE} <= set(kinds.parts_of(keys)[0])
    assert (left * right).min() > -1e-12


def changed_multipliers(products, objective, scale):
    """Yield good multipliers, changed at random, since others seldom give a bound at all."""
    search = PreconditionedSearch(products.relaxation, objective, scale, None)
    search.bound(0.0, np.inf, 4, NEVER)
    start = search.start()
    keys, multipliers = start.constraints_for(products, start.proved)
    in_range = products.within_ranges()
    keys = np.append(keys, in_range)
    rng = np.random.default_rng(0)
    for size in np.geomspace(1e-5, 10, 30):
        factors = 1 + size * rng.normal(size=len(keys))
        yield keys, factors * np.append(multipliers, np.full(len(in_range), 100 * size * scale))


def test_any_multipliers_give_a_valid_bound(case):
    products, _, _, residuals = case
    objective = Objective.linear(products.relaxation.reading[:1])
    bounds = []
    for keys, multipliers in changed_multipliers(products, objective, np.abs(residuals).max()):
        first = Lagrangian.of(products, keys[::2], multipliers[::2], objective)
        second = Lagrangian.of(products, keys[1::2], multipliers[1::2])
        bounds.append(first.plus(second).bound(products.relaxation.reach, 1e-6))
    assert residuals[0].max() <= min(bounds) < np.inf


def test_the_ellipsoid_of_any_multipliers_holds_every_run(case):
    """It bounds every entry and its negative, as the factor on the multipliers does for one."""
    products, _, _, residuals = case
    reading, reach = products.relaxation.reading, products.relaxation.reach
    rows = AffineRows(np.vstack([reading.terms, -reading.terms]), np.tile(reading.radius, 2))
    reached = np.vstack([residuals, -residuals]).max(axis=1)
    found = 0
    for keys, multipliers in changed_multipliers(
        products, Objective.squares(reading), reached.max() ** 2
    ):
        bounds, factors = Lagrangian.of(products, keys, multipliers).bounds_of(rows, reach)
        assert (reached <= bounds).all()
        if np.isfinite(bounds).all():
            found += 1
            j = np.array([factors.argmax()])
            one = Lagrangian.of(products, keys, factors[j] * multipliers, Objective.linear(rows[j]))
            assert one.bound(reach, 1e-6 * bounds[j]) == pytest.approx(bounds[j[0]], rel=1e-2)
    assert found


def test_an_ellipsoid_has_its_closed_form():
    """The disc `a² + (b - 1)² <= 4` takes `3a + 4b + 1` to 15, and `-b` to 1."""
    disc = Lagrangian(np.array([[3.0, 0, 1], [0, -1, 0], [1, 0, -1]]), 0.0, 0.0)
    rows = AffineRows(np.array([[1.0, 3, 4], [0, 0, -1], [7, 0, 0]]), np.zeros(3))
    bounds, _ = disc.bounds_of(rows, np.array([1, np.inf, np.inf]))
    assert (bounds >= [15, 1, 7]).all()
    np.testing.assert_allclose(bounds, [15, 1, 7], rtol=1e-3)


def test_an_earlier_proof_mends_one_that_is_not_concave():
    """For `a + λ (1 - a²)` the bound is `λ + 1 / (4λ)`, which is least at a half."""

    def proof(multiplier):
        lagrangian = Lagrangian(np.array([[multiplier, 0.5], [0.5, -multiplier]]), 0.0, 0.0)
        return DualPoint(
            np.array([0]), np.array([multiplier]), lagrangian, lagrangian.bound(reach, 0)
        )

    reach = np.array([1, np.inf])
    assert proof(0.0).bound == np.inf
    mended = proof(4.0).improved_by(proof(0.0), reach, 0.0)
    assert 1 <= mended.bound < 1 + 1e-9
    assert mended.multipliers == [0.5]
    assert mended.improved_by(proof(9.0), reach, 0.0) is mended


def test_a_group_converges_although_the_ranges_have_blown_up():
    graph = long_steps(7, 4, 7)
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=7))).T
    reached = last_residuals(graph, corners).max(axis=1)
    reading = (relaxation := relaxed(graph, 1e12)).reading
    search = PreconditionedSearch(relaxation, Objective.squares(reading), reached.max() ** 2, None)
    search.bound(0.0, np.inf, 8, NEVER)
    bounds, _ = search.bounds_of(reading)
    assert (reached <= bounds).all()
    assert bounds.max() < 2.5 * reached.max()


@pytest.mark.parametrize("widening", [0.0, 1e12, np.inf])
def test_long_steps_are_bounded_closely_whatever_the_ranges(widening):
    graph = long_steps(7, 4, 7)
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=7))).T
    reached = last_residuals(graph, corners)[0].max()
    with np.errstate(invalid="ignore"):
        relaxation = relaxed(graph, widening)
    search = PreconditionedSearch(
        relaxation, Objective.linear(relaxation.reading[:1]), reached, None
    )
    assert reached <= search.bound(reached, np.inf, 8, NEVER).bound < 1.4 * reached


def bound_over_reached(graph, relaxation):
    """Hold the first entry's bound against runs, for a graph with seven parameters."""
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=7))).T
    points = np.hstack([corners, np.random.default_rng(0).uniform(-1, 1, (7, 20_000))])
    reached = last_residuals(graph, points)[0].max()
    search = PreconditionedSearch(
        relaxation, Objective.linear(relaxation.reading[:1]), reached, None
    )
    return search.bound(reached, np.inf, 8, NEVER).bound / reached


def test_a_projection_onto_a_simplex_has_one_symbol_for_each_entry():
    graph = long_steps(7, 5, 6, fov.steps.project_simplex)
    relaxation = relaxed(graph)
    assert relaxation.size <= 1 + 7 + 5 * 6
    assert 1 <= bound_over_reached(graph, relaxation) < 2


def test_a_projection_onto_an_l1_ball_is_bounded_as_a_whole():
    graph = long_steps(7, 4, 5, fov.steps.project_l1_ball)
    relaxation = relaxed(graph)
    assert relaxation.size == 1 + 7 + 5 * (1 + 2 * 4)
    assert 1 <= bound_over_reached(graph, relaxation) < 3


def test_the_note_of_a_projection_changes_no_hash():
    def spelled_out(z, x, k):
        v = z - x
        level = np.max((np.cumsum(np.sort(v)[::-1]) - 1.0) / np.arange(1, 3))
        return np.maximum(v - level, 0)

    steps = spelled_out, lambda z, x, k: fov.steps.project_simplex(z - x)
    problems = [fov.VerificationProblem(step, SQUARE, np.zeros(2)) for step in steps]
    plain, noted = (fov.verify(problem, 1) for problem in problems)
    assert plain.problem_hash == noted.problem_hash
    assert [len(trace(problem, 1).stages[0].projections) for problem in problems] == [0, 1]


@pytest.mark.parametrize("kind", [PlainSearch, PreconditionedSearch])
def test_both_searches_come_close_where_the_ranges_are_narrow(kind):
    graph = trace(lasso(fov.fista, 0), 4)
    reached = last_residuals(graph, GRID)[0].max()
    relaxation = relaxed(graph)
    search = kind(relaxation, Objective.linear(relaxation.reading[:1]), reached, None)
    assert reached <= search.bound(reached, np.inf, 8, NEVER).bound < 1.5 * reached


def test_it_closes_what_affine_forms_leave_wide():
    example = fov.examples.sparse_coding(seed=3, observations=6, atoms=8, lam=0.05)
    problem = fov.fista(example.family, example.parameters, start=example.start)
    linear = fov.verify(problem, 10, gap=0.2, without=[*ONLY_QUADRATIC, "quadratic"])[10]
    quadratic = fov.verify(problem, 10, gap=0.2, without=ONLY_QUADRATIC)[10]
    assert quadratic.method == "quadratic"
    assert quadratic.upper < 0.7 * linear.upper


def test_the_blame_goes_to_the_inputs_that_reach_the_objective():
    """The last input has only a row of the set to its name, and no unit reads it."""
    rng = np.random.default_rng(0)
    M, B = 0.4 * rng.normal(size=(4, 4)), np.pad(rng.normal(size=(4, 5)), ((0, 0), (0, 1)))
    cut = fov.Polyhedron(lower=-np.ones(6), upper=np.ones(6), A_ub=np.eye(6)[[5]], b_ub=[0.5])
    step = lambda z, x, k: fov.soft_threshold(M @ z + B @ x, 0.2)  # noqa: E731
    relaxation = relaxed(trace(fov.VerificationProblem(step, cut, np.zeros(4)), 8))
    search = PreconditionedSearch(relaxation, Objective.linear(relaxation.reading[:1]), 0.1, None)
    for _ in range(9):
        search.advance(1e-4)
    blame = search.blame()
    assert blame.shape == (6,)
    assert blame[5] < 1e-3 * blame.max()


@pytest.mark.parametrize("without", [[], ["regions"]], ids=str)
def test_the_2_norm_against_a_grid(without):
    problem = lasso(fov.fista, 1, measure="kkt_2norm")
    result = fov.verify(problem, 6, gap=0.02, without=without)
    plain = [
        np.linalg.norm(s.residual(v), axis=0).max()
        for s, v in simulate(trace(lasso(fov.fista, 1), 6), GRID)
    ]
    np.testing.assert_allclose(residual_norms(trace(problem, 6), GRID).max(axis=1), plain)
    assert result.closed
    assert all(0.97 * c.lower <= value <= c.upper for c, value in zip(result, plain, strict=True))
    assert fov.check(problem, result).passed
    assert not fov.check(lasso(fov.fista, 1), result).passed


def test_the_smallest_k_in_the_2_norm():
    """The residual's 2-norm at K is `4 / 2**(K - 1)`, and its largest entry a quarter of that."""
    box = fov.Box(-np.ones(16), np.ones(16))
    problem = fov.VerificationProblem(lambda z, x, k: z / 2 + x, box, np.zeros(16), norm=2)
    answer = fov.smallest_iterations(problem, 1e-3, risk=0.1, time_limit=30)
    assert (answer.at_least, answer.iterations, answer.for_ever) == (13, 13, True)
    assert fov.later_bound(problem, answer.result, 20) >= 4 / 2**19
    with pytest.raises(fov.ProblemError, match="no 2-norm"):
        fov.verify(problem, 2, strategy="paper")
