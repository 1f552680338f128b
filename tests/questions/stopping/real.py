"""Small controllers, and the real OSQP set up as a certificate says."""

import itertools

import numpy as np
import osqp
from scipy import sparse

import pyomo_fov as fov

PLANT = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
CART = fov.mpc(*PLANT, 1, 0.5, 3, -1, 1)
STATES = fov.Box([-2, -1], [2, 1])


class Solver:
    def __init__(self, family, settings):
        self.rows, self.osqp = family.bounds_as_rows(), osqp.OSQP()
        q, l, u = self.rows.at(np.zeros(family.parameter_size))
        P, A = sparse.csc_matrix(np.triu(self.rows.P)), sparse.csc_matrix(self.rows.A)
        self.osqp.setup(P, q, A, l, u, **settings, verbose=False)

    def solve(self, x, max_iter=None):
        q, l, u = self.rows.at(np.asarray(x))
        self.osqp.update(q=q, l=l, u=u)
        if max_iter is not None:
            self.osqp.update_settings(max_iter=max_iter)
        return self.osqp.solve(raise_error=False)


def residual(solution):
    return max(solution.info.prim_res, solution.info.dual_res)


def grid(box, count):
    return np.array([*itertools.product(*np.linspace(box.lower, box.upper, count).T)])


def hostile_walk(box, reach, rng, count):
    """Every move is at a corner of the drift, and goes on for a while or turns straight back."""
    x, signs = rng.uniform(box.lower, box.upper), np.ones(box.size)
    for _ in range(count):
        yield x
        if rng.random() < 0.3:
            signs = -signs if rng.random() < 0.5 else rng.choice([-1, 1], box.size)
        x = np.clip(x + signs * reach, box.lower, box.upper)
