"""How the default strategy shares out its work."""

from itertools import product

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.methods.by_linear_bounds import ByLinearBounds

SIZE, ITERATIONS = 6, 25
NO_TREES = ["affine_forms", "obbt", "milp"]
_root, MIXING = np.random.default_rng(0).normal(size=(2, SIZE, SIZE))
P = _root @ _root.T / SIZE + 0.2 * np.eye(SIZE)
STEP = 1 / np.linalg.norm(P, 2)


def step(z, x, k):
    return np.clip(z - STEP * (P @ z + MIXING @ x), 0, 1)


PROBLEM = fov.VerificationProblem(step, fov.Box(-np.ones(SIZE), 1), np.zeros(SIZE))


def worst_of_a_grid():
    x = np.array(list(product(np.linspace(-1, 1, 5), repeat=SIZE))).T
    z, worst = np.zeros_like(x), []
    for k in range(ITERATIONS):
        z, before = step(z, x, k), z
        worst.append(np.abs(z - before).max())
    return np.array(worst)


def uppers(without):
    return np.array([c.upper for c in fov.verify(PROBLEM, ITERATIONS, without=without)])


@pytest.mark.parametrize("constant", ["SHORTEN_AFTER", "MOST_CLIPS"])
def test_a_k_that_is_out_of_reach_gets_a_tail_from_a_shorter_move(monkeypatch, constant):
    monkeypatch.setattr(tuning, constant, 0)
    shortened, plain = uppers(NO_TREES), uppers([*NO_TREES, "quadratic"])
    assert (shortened >= worst_of_a_grid()).all()
    assert (shortened[5:] < plain[5:] / 2).all()


def test_whole_sets_that_are_costly_to_sweep_do_not_make_one_long_task(monkeypatch):
    class Seen(Exception):
        pass

    def first_batch(method, shared, request, pieces):
        raise Seen(len(pieces), len(method.roots(shared, np.arange(40 * 2 * size))))

    size = 100
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    problem = fov.VerificationProblem(
        lambda z, x, k: fov.relu(turn @ z + turn[:, :16] @ x),
        fov.Box(-np.ones(16), 1),
        np.zeros(size),
    )
    monkeypatch.setattr(ByLinearBounds, "bound", first_batch)
    with pytest.raises(Seen) as seen:
        fov.verify(problem, 40, without=["theory", "witness_search"], workers=1)
    taken, bands = seen.value.args
    assert taken < bands
