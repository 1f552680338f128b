"""Hold the bounds for inputs that act through a few combinations against plain runs."""

import itertools

import numpy as np

import pyomo_fov as fov

_ITERATIONS = 4
_OTHERS = ["witness_search", "quadratic", "milp", "obbt", "theory"]


def combined_problem(seed):
    """In any units, perhaps far from zero, and with combinations that are not quite exact."""
    rng = np.random.default_rng([seed, 14])
    size, rank = int(rng.integers(5, 9)), int(rng.integers(1, 4))
    units = 10.0 ** rng.integers(-3, 4, size) if rng.random() < 0.5 else np.ones(size)
    B = rng.normal(size=(rank, size)) * (rng.random((rank, size)) < 0.8) / units
    B[:, -1] = B[:, 0] * units[0] / units[-1] if rng.random() < 0.3 else B[:, -1]
    Q, R, M = rng.normal(size=(3, 3, 3))
    misfit = rng.choice([0, 0, 0, 1e-15, 1e-14, 1e-9])
    C = Q[:, :rank] @ B + misfit * rng.normal(size=(3, size)) / units
    centre = units * rng.normal(size=size) * rng.choice([0, 1, 1e4])
    radius = units * (rng.random(size) < 0.95)
    offset = C @ centre

    def step(z, x, k):
        inner = fov.soft_threshold(0.5 * M @ z + C @ x - offset, 0.3 / (k + 1))
        return np.minimum(inner, 0.5 + R[:, :rank] @ (B @ x - B @ centre))

    starts = np.zeros(3), lambda x: C @ x - offset, lambda x: fov.relu(C @ x - offset)
    box = fov.Box(centre - radius, centre + radius)
    norm = rng.choice([np.inf, 2])
    return fov.VerificationProblem(step, box, starts[rng.integers(3)], norm=norm)


def worst_runs(problem, seed):
    box = problem.parameters
    corners = itertools.product(*zip(box.lower, box.upper, strict=True))
    shares = np.random.default_rng(seed).normal(0.5, 1, (100, box.size)).clip(0, 1)
    inside = (box.lower + shares * (box.upper - box.lower)).clip(box.lower, box.upper)
    return np.max([problem.run(x, _ITERATIONS)[1] for x in [*corners, *inside]], axis=0)


def verified(problem):
    return fov.verify(problem, _ITERATIONS, gap=1e-6, without=_OTHERS, time_limit=0.5, workers=1)


def judge_combinations(seed):
    problem = combined_problem(seed)
    result = verified(problem)
    yield from result.warnings
    for each, reached in zip(result, worst_runs(problem, seed), strict=True):
        if not max(reached, each.lower) <= each.upper:
            yield f"K={each.iteration} has the bound {each.upper}, but a run reaches {reached}"
