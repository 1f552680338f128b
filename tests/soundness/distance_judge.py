"""Hold distances against optima that are found in rational arithmetic."""

from fractions import Fraction
from itertools import product

import numpy as np

import pyomo_fov as fov

_REFUSALS = ("infeasible", "no bound on the distance", "may not be unique", "ill-")
_rational = np.vectorize(Fraction, otypes=[object])


def rational_optimum(family, x):
    """Try every choice of active limits. Return None if none is optimal."""
    qp, point = family.bounds_as_rows(), _rational(np.append(1.0, x))
    P, A, q = _rational(qp.P), _rational(qp.A), _rational(np.c_[qp.q, qp.q_x]) @ point
    lower, upper = (
        [_rational(row) @ point if np.isfinite(row[0]) else row[0] for row in np.c_[side, motion]]
        for side, motion in ((qp.l, qp.l_x), (qp.u, qp.u_x))
    )
    choices = [
        [0] + [-1] * bool(l > -np.inf) + [1] * bool(u < np.inf)
        for l, u in zip(lower, upper, strict=True)
    ]
    for signs in map(np.array, sorted(product(*choices), key=np.count_nonzero)):
        held = np.flatnonzero(signs)
        system = np.block([[P, A[held].T], [A[held], np.zeros((len(held),) * 2, dtype=int)]])
        sides = np.array([*-q, *((upper if signs[i] > 0 else lower)[i] for i in held)])
        if len(held) <= len(q) and (found := _solved(system, sides)) is not None:
            z, y = np.split(found, [len(q)])
            if all(y * signs[held] >= 0) and all((lower <= A @ z) & (A @ z <= upper)):
                return z
    return None


def _solved(system, sides):
    table = np.c_[system, sides] * Fraction(1)
    for i in range(len(table)):
        if not len(pivots := i + np.flatnonzero(table[i:, i])):
            return None
        table[[i, pivots[0]]] = table[[pivots[0], i]]
        table[i] /= table[i, i]
        table -= np.outer(table[:, i] * (np.arange(len(table)) != i), table[i])
    return table[:, -1]


def random_family(rng):
    """Rows that are nearly or exactly parallel, a flat slack variable, and `x` far from zero."""
    size, kind = rng.integers(1, 3), rng.choice(["plain", "tilted", "twice", "soft", "equality"])
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    P = turn * [1, rng.choice([1, 1e-2, 1e-7])] @ turn.T
    A, u = rng.normal(size=(3, 2)), rng.uniform(0.1, 1, 3)
    l, motion = np.where(rng.random(3) < 0.5, -u, -np.inf), rng.normal(size=(3, size)) / 20
    q, q_x, P = np.zeros(2), 2 * rng.normal(size=(2, size)), (P + P.T) / 2
    if kind in ("tilted", "twice"):
        side = rng.choice([-1, 2])
        A[1] = side * A[0] + (kind == "tilted") * 10 ** rng.uniform(-10, -3) * rng.normal(size=2)
        u[1], l[:2], motion[1] = side * u[0], -np.inf, side * motion[0]
    elif kind == "equality":
        l[0] = u[0] = 0.01
    elif kind == "soft":
        P, q, q_x = np.pad(P, (0, 1)), np.append(q, 1.5), np.pad(q_x, ((0, 1), (0, 0)))
        A, l[:2], u[1], motion[1] = np.c_[A * [[1], [0], [1]], [-1, -1, 0]], -np.inf, 0, 0
    centre = rng.choice([0, 0, 1e3, 1e6]) * np.ones(size)
    shift = motion @ centre
    family = fov.qp(P, q - q_x @ centre, A, l - shift, u - shift, q_x=q_x, l_x=motion, u_x=motion)
    return family, fov.Box(centre - 1, centre + 1)


def judge_distance(seed):
    rng = np.random.default_rng([seed, 7])
    family, box = random_family(rng)
    problem, K = rng.choice([fov.admm, fov.pdhg])(family, box), int(rng.choice([3, 25]))
    try:
        result = fov.verify_distance(problem, None, K, time_limit=2)
    except fov.ProblemError as error:
        if any(cause in str(error) for cause in _REFUSALS):
            return
        raise

    def distances(x):
        optimum, states = rational_optimum(family, x), problem.run(x, K)[0][1:]
        return optimum is not None and [np.abs(_rational(s[0]) - optimum).max() for s in states]

    shares = np.vstack([rng.random((4, box.size)), rng.random((3, box.size)).round()])
    for x in [result[1].x, result[K].x, *(box.lower + 2 * shares)]:
        for c, exact in zip(result, distances(x) or (), strict=False):
            if exact > c.upper:
                yield f"wrong bound: {c}, but the distance at {x} is {float(exact)}"
            if (c.x == x).all() and c.lower > exact + 1e-14 * (1 + np.abs(x).max()) * K:
                yield f"lower too high: {c}, but the distance at {x} is {float(exact)}"
