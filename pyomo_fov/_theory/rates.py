"""The rate of a problem: the user's, or one that docs/theory.md derives for a built-in algorithm.

Each derivation's conditions are checked here, from the matrices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from pyomo_fov._algorithms.inputs import Family
from pyomo_fov._algorithms.method import Method, Recipe
from pyomo_fov._core.arrays import EPSILON, Array
from pyomo_fov._core.domain import Domain
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.rate import Rate
from pyomo_fov._graph.graph import Graph
from pyomo_fov._graph.problem import VerificationProblem
from pyomo_fov._problems.lasso import Lasso
from pyomo_fov._problems.qp import QP
from pyomo_fov._theory.contraction import (
    Contraction,
    Light,
    NoRate,
    enclosed,
    refuse_if_contradicted,
)
from pyomo_fov._theory.solutions import solution_sizes

_ROUNDING = 8 * EPSILON  # of an eigenvalue, for each row and relative to the largest
_LEAST_DEFINITE = 1e-6  # a flatter metric would lose the bounds to rounding


def contraction_of(problem: VerificationProblem, graph: Graph, domain: Domain) -> Contraction:
    """Return the problem's rate, tested by simulation, or raise `NoRate`."""
    origin = problem._origin
    if problem.rate is not None:
        contraction = _stated(problem.rate, graph.state_size)
    elif not isinstance(origin, Recipe):
        raise NoRate("the algorithm is your own, and the problem has no rate=")
    elif origin.algorithm not in _DERIVATIONS:
        raise NoRate(f"{origin.algorithm} has momentum, so its residual can grow again")
    else:
        contraction = _DERIVATIONS[origin.algorithm](origin.method)
        if origin.state_names == ("z",):
            enclosure = enclosed(graph.first(1), domain)
            x, starts = enclosure.inputs[: graph.parameter_size], enclosure.states[0].magnitude
            distances = starts + solution_sizes(origin.family, x)
            contraction = replace(contraction, radius=float(np.linalg.norm(distances)))
    refuse_if_contradicted(contraction, graph, domain)
    return contraction


def hessian(family: Family) -> Array:
    return family.D.T @ family.D if isinstance(family, Lasso) else family.P


def curvatures(family: Family) -> tuple[float, float]:
    """Bound the eigenvalues of the cost's Hessian, which must be convex to rounding."""
    values = np.linalg.eigvalsh(hessian(family))
    rounding = _ROUNDING * len(values) * np.abs(values).max()
    if values[0] < -rounding:
        raise NoRate(f"P has the negative eigenvalue {values[0]:.3g}")
    return max(float(values[0] - rounding), 0.0), float(values[-1] + rounding)


def _stated(rate: Rate, size: int) -> Contraction:
    metric = np.eye(size) if rate.metric is None else rate.metric
    if len(metric) != size:
        raise ProblemError(
            f"rate's metric has {len(metric)} rows, but the state has {size} entries"
        )
    root = np.linalg.cholesky(metric).T
    return Contraction(root, root, rate.factor, rate.averaged, rate.radius)


def _proximal_gradient(method: Method) -> Contraction:
    eta, (mu, L) = method.settings["step"], curvatures(method.family)
    if eta * L >= 2:
        raise NoRate(f"step is {eta:g}, and a rate needs it below 2/L = {2 / L:g}")
    identity = np.eye(method.state["z"])
    return Contraction(
        identity,
        identity,
        factor=max(1 - eta * mu, eta * L - 1),
        averaged=2 / (4 - eta * L),
        ahead=identity - eta * hessian(method.family),
    )


def _douglas_rachford(method: Method) -> Contraction:
    family, eta = method.family, method.settings["step"]
    reflection = max(abs(1 - eta * value) / (1 + eta * value) for value in curvatures(family))
    if isinstance(family, QP) and (np.count_nonzero(family.A, axis=1) > 1).any():
        reflection = 1.0  # the prox projects onto these rows
    n = method.state["v"]
    only_v = np.eye(n, 2 * n, n)
    return Contraction(only_v, only_v, factor=(1 + reflection) / 2, averaged=0.5)


def _pdhg(method: Method) -> Contraction:
    for variant in ("momentum", "restart", "halpern"):
        if method.settings[variant]:
            raise NoRate(f"pdhg's rate is for the plain method, and does not hold with {variant}")
    qp, eta = _rows(method), method.settings["step"]
    m, n = qp.A.shape
    metric = np.block([[np.eye(n) / eta - qp.P, -qp.A.T], [-qp.A, np.eye(m) / eta]])
    if eta * np.linalg.eigvalsh(metric)[0] < _LEAST_DEFINITE:
        raise NoRate(f"step is {eta:g}, too large for pdhg's metric to be positive definite")
    root = np.linalg.cholesky(metric).T
    return Contraction(root, root, averaged=0.5)


def _admm(method: Method) -> Contraction:
    qp = _rows(method)
    m, n = qp.A.shape
    sigmas, rhos = np.full(n, method.settings["sigma"]), np.full(m, method.settings["rho"])
    resolvent, factor, light = _splitting(qp, sigmas, rhos, alpha=1.0)
    weights = np.sqrt(np.concatenate([sigmas, rhos]))
    root = np.diag(weights)[weights > 0]
    ahead = np.sqrt(2) * linalg.block_diag(resolvent[:, :n], factor * np.eye(m)) * weights
    return Contraction(root, root, factor, averaged=0.5, ahead=ahead, light=light)


def _osqp(method: Method) -> Contraction:
    assert method.penalties is not None
    (sigmas, rhos), alpha = method.penalties, method.settings["alpha"]
    _, factor, light = _splitting(_rows(method), sigmas, rhos, alpha)
    of_z, of_y, of_w = np.diag(sigmas**0.5), np.diag(rhos**-0.5), np.diag(rhos**0.5)
    return Contraction(
        metric=linalg.block_diag(of_z, np.hstack([of_y, of_w])),
        inner=linalg.block_diag(of_z, of_y, of_w),
        factor=factor,
        averaged=alpha / 2,
        light=light,
        first=1,  # the start need not have w as the projection of w + y / rho
    )


def _splitting(qp: QP, sigmas: Array, rhos: Array, alpha: float) -> tuple[Array, float, Light]:
    """Return the linear part of ADMM's implicit step in its metric, and the rates it gives."""
    lifted = np.vstack([np.diag(np.sqrt(sigmas)), np.sqrt(rhos)[:, None] * qp.A])
    system = qp.P + lifted.T @ lifted
    resolvent = lifted @ np.linalg.solve(system, lifted.T)
    shift = np.concatenate([(1 - alpha) * (sigmas > 0), np.full(len(rhos), -alpha / 2)])
    linear, n = alpha * resolvent + np.diag(shift), len(sigmas)
    rounding = _ROUNDING * len(resolvent) * np.linalg.cond(system)
    spread, memory, drive = (
        float(np.linalg.norm(block, 2) + rounding)
        for block in (linear, linear[:n, :n], linear[:n, n:])
    )
    light = Light(n, memory, drive) if sigmas.all() else Light()
    return resolvent, min(1 - alpha / 2 + spread, 1.0), light


def _rows(method: Method) -> QP:
    """Return the convex QP whose rows the method works on."""
    assert method.rows is not None
    curvatures(method.rows)
    return method.rows


_DERIVATIONS: dict[str, Callable[[Method], Contraction]] = {
    "ista": _proximal_gradient,
    "gradient_descent": _proximal_gradient,
    "projected_gradient": _proximal_gradient,
    "douglas_rachford": _douglas_rachford,
    "pdhg": _pdhg,
    "admm": _admm,
    "osqp": _osqp,
}
