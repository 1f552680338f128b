"""Quadratic constraints, against a grid and a closed form."""

import itertools

import numpy as np
import pytest

import pyomo_fov as fov
from pyomo_fov._bounds.forms import propagate_forms
from pyomo_fov._bounds.quadratic import largest_length
from pyomo_fov._core.deadline import NEVER
from pyomo_fov._core.domain import Domain
from pyomo_fov._graph.simulate import simulate
from pyomo_fov._graph.trace import trace
from pyomo_fov._rates.loop import enclosed

SQUARE = fov.Box([-1, -1], [1, 1])


def bound_of(graph):
    enclosure = enclosed(graph, Domain.of_box(graph.inputs))
    propagate_forms(graph, enclosure, NEVER)
    return largest_length(graph, enclosure, lambda _, __, residual: residual, 0.0, NEVER)


def test_a_linear_step_gives_the_longest_corner():
    graph = trace(fov.VerificationProblem(lambda z, x, k: z / 2 + x, SQUARE, np.zeros(2)), 4)
    assert 2**0.5 / 8 <= bound_of(graph) <= 1.03 * 2**0.5 / 8


@pytest.mark.parametrize("algorithm", [fov.ista, fov.fista, fov.admm])
@pytest.mark.parametrize("seed", range(2))
def test_the_bound_lies_above_a_grid(algorithm, seed):
    family = fov.lasso(np.random.default_rng(seed).normal(size=(2, 3)), 0.2)
    graph = trace(algorithm(family, SQUARE), 6)
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 101), repeat=2))).T
    *_, (stage, signals) = simulate(graph, grid)
    reached = np.linalg.norm(stage.residual(signals), axis=0).max()
    assert reached <= bound_of(graph) <= 6 * reached
