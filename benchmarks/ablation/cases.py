"""A wide spread of generated problems, each with the options that it is asked with.

A case with a tolerance goes to `smallest_iterations`, and any other to `verify`.
"""

from functools import partial

import numpy as np

import pyomo_fov as fov
from benchmarks.control.plants import PLANTS


def lasso(algorithm, rows, columns, seed, lam=0.05, step=0.5, spread=0.0):
    example = fov.examples.sparse_coding(seed=seed, observations=rows, atoms=columns, lam=lam)
    start = fov.Box(example.start - spread, example.start + spread) if spread else example.start
    step /= np.linalg.norm(example.family.D, 2) ** 2
    return algorithm(example.family, example.parameters, step=step, start=start)


def flow(seed, suppliers=15, customers=10, **settings):
    example = fov.examples.network_flow(seed=seed, suppliers=suppliers, customers=customers)
    step = 0.5 / np.linalg.norm(example.family.A, 2)
    return fov.pdhg(example.family, example.parameters, step=step, start=example.start, **settings)


def quadcopter(rho, horizon=4, all_free=False):
    example = fov.examples.quadcopter(horizon=horizon)
    states = fov.Box(np.full(12, -0.4), 0.4) if all_free else example.parameters
    return (fov.osqp if all_free else fov.admm)(example.family, states, rho=rho)


def box_qp(algorithm, size, seed, on_simplex=False):
    """Non-negative variables, and a linear cost from a box or from a simplex."""
    rng = np.random.default_rng(seed)
    root, mixing = rng.normal(size=(2, size, size))
    family = fov.qp(root @ root.T / size + 0.05 * np.eye(size), q_x=mixing, z_min=0, z_max=1)
    if on_simplex:
        return algorithm(family, fov.Polyhedron(A_eq=np.ones((1, size)), b_eq=[1], lower=0))
    return algorithm(family, fov.Box(-np.ones(size), 1))


def step_schedule(size, seed):
    """A user's own projected gradient, whose step falls with k, so that it has no rate."""
    root, mixing = np.random.default_rng(seed).normal(size=(2, size, size))
    P = root @ root.T / (2 * size) + np.eye(size)
    L = np.linalg.norm(P, 2)
    return fov.VerificationProblem(
        lambda z, x, k: fov.relu(z - (1 + 0.5 / (k + 1)) / L * (P @ z + mixing @ x)),
        fov.Box(-np.ones(size), 1),
        np.zeros(size),
    )


def few_units(inputs, units, seed, rows=0):
    """Many parameters, perhaps cut by rows, that reach only a few units. That suits a MILP."""
    rng = np.random.default_rng(seed)
    D = rng.normal(size=(inputs, units)) / inputs**0.5
    A = rng.normal(size=(rows, inputs))
    cuts = {"A_ub": A, "b_ub": 0.2 * np.abs(A).sum(axis=1)} if rows else {}
    return fov.fista(fov.lasso(D, 0.3), fov.Polyhedron(lower=-np.ones(inputs), upper=1, **cuts))


def controller(plant, limited, rho=None):
    family, states = PLANTS[plant](limited=limited)
    if rho is not None:
        return fov.osqp(family, states, rho=rho)
    least, largest = np.sqrt(np.linalg.eigvalsh(family.P)[[0, -1]])
    return fov.fast_gradient(family, states, beta=(largest - least) / (largest + least))


def _case(build, *arguments, iterations=None, gap=0.05, tolerance=None, **settings):
    asked = {"iterations": iterations, "gap": gap}
    return partial(build, *arguments, **settings), asked | {"tolerance": tolerance}


CASES = {
    "A step schedule, 8 variables": _case(step_schedule, 8, 0, iterations=30),
    "ISTA 20x15, seed 1": _case(lasso, fov.ista, 20, 15, 1, iterations=40),
    "ISTA 20x15, seed 0": _case(lasso, fov.ista, 20, 15, 0, iterations=40),
    "ISTA 15x20, seed 1": _case(lasso, fov.ista, 15, 20, 1, iterations=40),
    "ISTA 15x20, seed 0": _case(lasso, fov.ista, 15, 20, 0, iterations=40),
    "ISTA 15x20, lam 0.1, step 1/L": _case(lasso, fov.ista, 15, 20, 2, 0.1, 1.0, iterations=30),
    "FISTA 20x15": _case(lasso, fov.fista, 20, 15, 1, iterations=40),
    "FISTA 15x20": _case(lasso, fov.fista, 15, 20, 3, iterations=40),
    "FISTA 8x10": _case(lasso, fov.fista, 8, 10, 0, iterations=30),
    "ISTA 8x6, K = 300": _case(lasso, fov.ista, 8, 6, 0, iterations=300),
    "ISTA 8x10, gap 0.01%": _case(lasso, fov.ista, 8, 10, 1, iterations=8, gap=1e-4),
    "ISTA 5x8, a box of starts": _case(lasso, fov.ista, 5, 8, 0, spread=0.5, iterations=15),
    "FISTA 30x3, gap 0.01%": _case(few_units, 30, 3, 0, iterations=6, gap=1e-4),
    "FISTA 12x3 on a polytope": _case(few_units, 12, 3, 1, rows=15, iterations=6, gap=0.01),
    "FISTA 30x3 with a row, gap 0.01%": _case(few_units, 30, 3, 0, rows=1, iterations=6, gap=1e-4),
    "PDHG flow": _case(flow, 1, iterations=70),
    "PDHG flow, momentum": _case(flow, 2, momentum=True, iterations=70),
    "PDHG flow, restarts": _case(flow, 0, 8, 5, restart=20, iterations=100),
    "ADMM quadcopter": _case(quadcopter, 3.0, iterations=50),
    "Projected gradient on a simplex": _case(
        box_qp, fov.projected_gradient, 8, 0, on_simplex=True, iterations=20, gap=1e-3
    ),
    "Douglas-Rachford, 10 variables": _case(box_qp, fov.douglas_rachford, 10, 1, iterations=20),
    "Fast gradient, 4 variables, K = 200": _case(box_qp, fov.fast_gradient, 4, 2, iterations=200),
    "MPC tanks, fast gradient": _case(controller, "tanks", False, iterations=30),
    "MPC 4 masses, OSQP": _case(controller, "4 masses", False, 1.0, iterations=30),
    "Limit: cart, state limits": _case(controller, "cart", True, 2.0, tolerance=1e-3),
    "Limit: tanks, OSQP": _case(controller, "tanks", False, 6.0, tolerance=1e-3),
    "Limit: 6 masses, OSQP": _case(controller, "6 masses", False, 1.0, tolerance=1e-3),
    "Limit: quadcopter, 12 states": _case(quadcopter, 3.0, 10, True, tolerance=1e-3),
}
