"""Hold the bounds for natural residuals, right and slightly wrong ones, against plain runs."""

import numpy as np

import pyomo_fov as fov
from pyomo_fov._graph.recording.problem import advance, parts_of
from pyomo_fov._graph.recording.recording import Recording
from pyomo_fov._graph.twins import move_rows

_ITERATIONS = 60
KINDS = ("orthant", "box", "lasso", "momentum", "pdhg", "matrix")


def natural_problem(kind, rng, off=0.0):
    """The residual's own limits, threshold or gradient are off by the share `off`."""
    n, unit = int(rng.integers(1, 4)), rng.choice([1.0, 1e-3, 1e4])
    n = max(n, 2) if kind == "matrix" else n  # a single row counts as a vector
    root, mixing = rng.normal(size=(n + 2, n)), rng.normal(size=(n, 2))
    P = root.T @ root + 0.3 * np.eye(n)
    t, s = rng.uniform(0.5, 1) / np.linalg.norm(P, 2), rng.choice([1.0, 0.1, 7.0])
    of_prox, of_gradient = 1 + off * rng.choice([-1, 1]) * np.eye(2)[rng.integers(2)]
    proxes = {
        "box": lambda v, size, by=1.0: np.clip(v, -0.3 * unit * by, unit),
        "lasso": lambda v, size, by=1.0: fov.soft_threshold(v, 0.2 * unit * size * by),
    }
    prox = proxes.get(kind, lambda v, size, by=1.0: np.maximum(v, (by - 1) * unit))

    def descend(z, x):
        return prox(z - t * (P @ z + mixing @ x), t)

    def natural(z, x):
        return z - prox(z - s * (P @ z + of_gradient * mixing @ x), s, of_prox)

    def accelerate(state, x, k):
        z = descend(state[1], x)
        return z, z + 0.3 * (z - state[0])

    def pdhg(state, x, k):
        z, y = state
        new = prox(z - t / 2 * (P @ z + mixing @ x - y), t)
        return new, y + t / 2 * (unit - np.sum(2 * new - z, keepdims=True))

    def of_pdhg(new, old, x, k):
        z, y = new
        return z.sum() - of_prox * unit, np.minimum(z, P @ z + of_gradient * mixing @ x - y)

    parts = {
        "momentum": (accelerate, (np.zeros(n),) * 2, lambda new, old, x, k: natural(new[0], x)),
        "pdhg": (pdhg, (np.zeros(n), np.zeros(1)), of_pdhg),
        "matrix": (
            lambda Z, x, k: np.stack([descend(Z[:, 0], x), descend(Z[:, 1], -x)], axis=1),
            np.zeros((n, 2)),
            lambda new, old, x, k: natural(new[:, 1], -x),
        ),
    }
    plain = lambda z, x, k: descend(z, x), np.zeros(n), lambda new, old, x, k: natural(new, x)
    step, start, residual = parts.get(kind, plain)
    box = fov.Box(-unit * np.ones(2), unit)
    return fov.VerificationProblem(step, box, start, residual, norm=rng.choice([np.inf, 2]))


def rows_of(problem):
    recording = Recording(problem)
    return move_rows(recording.stage(1), recording.start_graph.state_signals)


def judge_natural(seed):
    """Late iterates are at rest, where only the rest of the rows covers a wrong residual."""
    rng = np.random.default_rng([seed, 15])
    off = rng.choice([0, 0, 1e-12, 1e-10, 1e-6, 0.1])
    problem = natural_problem(KINDS[seed % len(KINDS)], rng, off)
    box, rows = problem.parameters, rows_of(problem)
    points = box.lower, box.upper, *rng.uniform(box.lower, box.upper, (4, 2))
    for x in points if rows else ():
        state = problem.start
        for k in range(5 * _ITERATIONS):
            old = np.hstack([*map(np.ravel, parts_of(state))])
            state, residual = advance(problem, state, x, k)
            move = np.hstack([*map(np.ravel, parts_of(state))]) - old
            most = np.abs(rows.matrix @ move) + rows.rest @ np.abs(np.r_[1, x, old])
            if np.abs(residual).max() > (1 + 1e-12) * most.max():
                yield f"the residual at K={k + 1} is above its rows"
                return
    without = ["regions", "splitting", "dual_ascent", "quadratic", "milp", "obbt", "witness_search"]
    result = fov.verify(problem, _ITERATIONS, without=without, time_limit=2, workers=1)
    worst = np.max([problem.run(x, _ITERATIONS)[1] for x in points], axis=0)
    yield from result.warnings
    yield from (f"K={c.iteration} is too low" for c in result if c.upper < worst[c.iteration - 1])
