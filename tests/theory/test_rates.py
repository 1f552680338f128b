from dataclasses import replace

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._bounds.interval import propagate_intervals
from pyomo_fov._core.domain import Domain
from pyomo_fov._graph.simulate import simulate
from pyomo_fov._graph.trace import trace
from pyomo_fov._theory.contraction import NoRate, refuse_if_contradicted
from pyomo_fov._theory.decay import Decay
from pyomo_fov._theory.rates import contraction_of
from tests.theory.cases import WITH_A_RATE, lasso, qp


def prepared(problem, iterations=3):
    graph = trace(problem, 3)
    graph = replace(graph, stages=graph.stages + graph.stages[-1:] * (iterations - 3))
    domain = Domain.of_box(graph.inputs)
    return graph, domain, contraction_of(problem, graph, domain)


@pytest.mark.parametrize("name", WITH_A_RATE)
def test_the_step_contracts_any_two_states(name):
    rng = np.random.default_rng(2)
    problem = WITH_A_RATE[name](rng, 1.0)
    graph, domain, rate = prepared(problem)

    def step(state, x):
        parts = graph.state_parts and tuple(np.split(state, np.cumsum(graph.state_parts)[:-1]))
        return np.hstack(problem.step(parts or state, x, 1))

    for point in domain.sample(rng, 30).T:
        x = point[: graph.parameter_size]
        a, b = rng.normal(size=(2, graph.state_size)) * 10 ** rng.uniform(-2, 1)
        if rate.first:
            a, b = step(a, x), step(b, x)
        before, after = rate.metric @ (a - b), rate.metric @ (step(a, x) - step(b, x))
        room = (1 + 1e-9) * np.linalg.norm(before)
        assert np.linalg.norm(after) <= rate.factor * room
        assert np.linalg.norm(after - (1 - rate.averaged) * before) <= rate.averaged * room
        assert np.linalg.norm(rate.inner @ (a - b)) <= room
        light = rate.light
        carried = light.memory * np.linalg.norm(before[: light.count]) + light.drive * room
        assert np.linalg.norm(after[: light.count]) <= (1 + 1e-9) * carried
        if rate.ahead is not None:
            assert np.linalg.norm(after) <= (1 + 1e-9) * np.linalg.norm(rate.ahead @ (a - b))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("name", WITH_A_RATE)
def test_bounds_carried_from_one_iteration_hold_through_exact_convergence(name, scale):
    rng = np.random.default_rng(3)
    if "osqp" in name and scale < 1:
        scale = 1e-2  # OSQP takes closer limits for equalities
    graph, domain, rate = prepared(WITH_A_RATE[name](rng, scale), 400)
    point = domain.sample(rng, 1)
    run = [(stage, signals[:, 0]) for stage, signals in simulate(graph, point)]
    residuals = np.abs([stage.residual(signals) for stage, signals in run])
    moves = np.abs([stage.state(signals) - signals[graph.state_signals] for stage, signals in run])
    enclosure = Enclosure.of_box(graph, domain.region.lower, domain.region.upper)
    propagate_intervals(graph, enclosure, range(2))
    decay = Decay(graph, rate)
    assert decay.bounds_residual

    for k in (0, 1, 7, 350):
        known = np.full_like(residuals, np.inf)
        known[k] = residuals[k]
        decayed = decay.carry(enclosure, known, 400)
        assert (residuals <= decayed.residuals).all()
        assert (moves <= decayed.moves).all()
        assert (residuals.max(axis=1) <= decayed.norms).all()
        if k and name != "osqp, scaled":  # its rho differs a thousandfold between rows
            assert decayed.norms[k + 1] <= 100 * residuals[k].max() + 1e-5 * scale


def test_factors_match_their_closed_forms():
    family = fov.qp(np.diag([0.5, 4.0]), q_x=np.eye(2), z_min=-1, z_max=1)
    box = fov.Box([-1, -1], [1, 1])
    for problem, factor in [
        (fov.projected_gradient(family, box), 1 - 0.5 / 4),
        (fov.projected_gradient(family, box, step=0.49), 0.49 * 4 - 1),
        (fov.admm(family, box, rho=1, sigma=0), 0.5 + 0.5 * 3 / 5),
        (fov.admm(family, box, rho=10, sigma=1e-8), 0.5 + 0.5 * 9.5 / 10.5),
        (fov.douglas_rachford(family, box, step=1), 0.5 + 0.5 * 3 / 5),
    ]:
        assert prepared(problem)[2].factor == pytest.approx(factor, rel=1e-6)


def test_a_positive_definite_cost_is_not_enough_for_admm_to_contract():
    problem = fov.admm(*qp(np.random.default_rng(0), 2, rank=6), sigma=0)
    assert prepared(problem)[2].factor == 1


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda rng: fov.fista(*lasso(rng, 5)), "momentum"),
        (lambda rng: fov.fast_gradient(*qp(rng, 0), beta=0.5), "momentum"),
        (lambda rng: fov.ista(*lasso(rng, 5), step=10), "below 2/L"),
        (lambda rng: fov.pdhg(*qp(rng, 2), step=10), "positive definite"),
        (lambda rng: fov.pdhg(*qp(rng, 2), momentum=True), "with momentum"),
        (lambda rng: fov.pdhg(*qp(rng, 2), restart=5), "with restart"),
        (lambda rng: fov.pdhg(*qp(rng, 2), halpern=True), "with halpern"),
        (
            lambda rng: fov.ista(
                fov.qp([[1, 1 + 1e-10], [1 + 1e-10, 1]], q_x=np.eye(2)), fov.Box([0, 0], [1, 1])
            ),
            "negative eigenvalue",
        ),
    ],
)
def test_no_rate_is_claimed_outside_its_conditions(make, reason):
    with pytest.raises(NoRate, match=reason):
        prepared(make(np.random.default_rng(0)))


def test_pdhg_in_the_euclidean_norm_would_be_caught():
    family = fov.qp(q=[0.0], A=[[1.0]], l=[0], u=[0], l_x=[[1]], u_x=[[1]])
    graph, domain, rate = prepared(fov.pdhg(family, fov.Box([1], [2]), step=0.9))
    with pytest.raises(NoRate, match="contradicts"):
        refuse_if_contradicted(replace(rate, metric=np.eye(2), inner=np.eye(2)), graph, domain)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"factor": 1.1}, "factor must be at most 1"),
        ({"factor": float("nan")}, "factor contains NaN"),
        ({"factor": None}, "factor"),
        ({"averaged": 1}, "between 0 and 1"),
        ({"radius": 1}, "together with averaged"),
        ({"metric": [[1, 2], [0, 1]]}, "symmetric"),
        ({"metric": [1, 0]}, "positive definite"),
        ({"metric": np.ones((2, 3))}, "columns"),
    ],
)
def test_a_malformed_rate_is_refused(fields, message):
    with pytest.raises(fov.ProblemError, match=message):
        fov.Rate(**fields)
