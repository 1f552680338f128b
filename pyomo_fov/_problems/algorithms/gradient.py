"""Proximal gradient methods, with and without momentum."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pyomo_fov import steps
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._core.sets.polyhedron import Polyhedron
from pyomo_fov._graph.recording.problem import VerificationProblem
from pyomo_fov._graph.tracer.deviating import or_else
from pyomo_fov._graph.tracer.operations import Vector
from pyomo_fov._graph.tracer.weights import weighted
from pyomo_fov._problems.algorithms.composite import Composite
from pyomo_fov._problems.algorithms.inputs import Family, checked_family
from pyomo_fov._problems.algorithms.method import Constructor, Method
from pyomo_fov._problems.algorithms.schedules import Scheduled, read_setting, read_step_size
from pyomo_fov._problems.algorithms.theorems import (
    NO_MOMENTUM,
    Averaged,
    Momentum,
    ProximalGradient,
    ScheduledGradient,
)
from pyomo_fov._problems.algorithms.tunable import Limited, StepSize

_CONSTANT_MOMENTUM = Limited(values=(0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95), limit=1.0)


def ista(
    family: Family,
    parameters: Polyhedron,
    *,
    step: Scheduled | None = None,
    start: Any = None,
    measure: str = "kkt",
    iterations: int | None = None,
) -> VerificationProblem:
    """ISTA, `z = prox(z - step * gradient(z))`, on a Lasso or a QP that only limits variables.

    `step` defaults to `1/L`, where `L` is the largest eigenvalue of `D'D` or `P`. Here and in the
    other gradient methods it may be a schedule: a list with an entry for each iteration, or a
    function of `k`.
    """
    method = _proximal_gradient(ista, family, parameters, step, iterations, takes_one_norm=True)
    return method.problem(parameters, start, measure, iterations)


def fista(
    family: Family,
    parameters: Polyhedron,
    *,
    step: Scheduled | None = None,
    start: Any = None,
    measure: str = "kkt",
    iterations: int | None = None,
) -> VerificationProblem:
    """FISTA: `ista` with Beck and Teboulle's momentum. The state is `(z, w)`; `w` starts at `z`."""
    momentum = Momentum(_fista_weight, t=_fista_t)
    method = _proximal_gradient(
        fista, family, parameters, step, iterations, momentum, takes_one_norm=True
    )
    return method.problem(parameters, start, measure, iterations)


def gradient_descent(
    family: Family,
    parameters: Polyhedron,
    *,
    step: Scheduled | None = None,
    start: Any = None,
    measure: str = "kkt",
    iterations: int | None = None,
) -> VerificationProblem:
    """Gradient descent on a QP with no constraints. `step` defaults to `1/L`."""
    method = _proximal_gradient(
        gradient_descent, family, parameters, step, iterations, takes_limits=False
    )
    return method.problem(parameters, start, measure, iterations)


def projected_gradient(
    family: Family,
    parameters: Polyhedron,
    *,
    step: Scheduled | None = None,
    start: Any = None,
    measure: str = "kkt",
    iterations: int | None = None,
) -> VerificationProblem:
    """Projected gradient on a QP that only limits variables. `step` defaults to `1/L`."""
    method = _proximal_gradient(projected_gradient, family, parameters, step, iterations)
    return method.problem(parameters, start, measure, iterations)


def fast_gradient(
    family: Family,
    parameters: Polyhedron,
    *,
    step: Scheduled | None = None,
    beta: Scheduled | None = None,
    start: Any = None,
    measure: str = "kkt",
    iterations: int | None = None,
) -> VerificationProblem:
    """Nesterov's fast gradient method: `projected_gradient` with momentum.

    The momentum is `beta`, a number or a schedule, or `k / (k + 3)` if that is left out. The state
    is `(z, w)`, and `w` starts at `z`.
    """
    weight = None if beta is None else read_setting(beta, "beta", iterations, zero=True)
    if weight is None:
        momentum = Momentum(lambda k: k / (k + 3), formula="(k / (k + 3.0))", t=_nesterovs_t)
    elif weight.constant is None:
        momentum = Momentum(weight.at)
    else:
        momentum = Momentum(weight.at, formula=repr(weight.constant), beta=weight.constant)
    method = _proximal_gradient(fast_gradient, family, parameters, step, iterations, momentum)
    method = replace(
        method,
        settings={**method.settings, "beta": weight and weight.value},
        tunable={**method.tunable, "beta": _CONSTANT_MOMENTUM},
        scheduled=(*method.scheduled, weight) if weight else method.scheduled,
    )
    return method.problem(parameters, start, measure, iterations)


def _proximal_gradient(
    constructor: Constructor,
    family: Family,
    parameters: Polyhedron,
    step: Scheduled | None,
    iterations: int | None,
    momentum: Momentum = NO_MOMENTUM,
    *,
    takes_one_norm: bool = False,
    takes_limits: bool = True,
) -> Method:
    name = constructor.__name__
    family = checked_family(family, parameters)
    cost = Composite.of(family, name)
    if cost.lam and not takes_one_norm:
        raise ProblemError(f"{name} cannot handle the Lasso's 1-norm; use ista or fista")
    if cost.has_limits and not takes_limits:
        raise ProblemError(f"{name} cannot handle constraints; use projected_gradient")
    step_size = read_step_size(step, lambda: np.linalg.norm(cost.P, 2), iterations)
    first = step_size.at(0)
    n = len(cost.q)
    H = cost.P - np.eye(n) / first

    def descend(w: Vector, x: Vector, k: int) -> Vector:
        eta = step_size.at(k)
        return cost.prox(steps.gradient(w, cost.P, cost.linear_cost(x), eta), x, eta)

    def residual(z: Vector, w: Vector, x: Vector, k: int) -> Vector:
        """Return a subgradient at the `z` that `w` leads to."""
        eta = step_size.at(k)

        def kkt() -> Vector:
            """What the residual stands for. The two differ once the step is not exact."""
            q = cost.linear_cost(x)
            return cost.P @ z + q + (steps.gradient(w, cost.P, q, eta) - z) / eta

        move = z - w
        return or_else(H @ move if eta == first else cost.P @ move - move / eta, kkt, z)

    def norm(curvature: float) -> tuple[Array, float] | None:
        return (np.eye(n), 2 / (4 - first * curvature)) if first * curvature < 2 else None

    def accelerate(state: Any, x: Vector, k: int) -> Any:
        z, w = state
        z_new = descend(w, x, k)
        if momentum.is_listed:
            return z_new, z_new + momentum.weight(k) * (z_new - z)
        return z_new, z_new + weighted(z_new - z, momentum.weight, k)

    facts = ProximalGradient(cost, first, momentum)
    product = 2 * int(np.count_nonzero(cost.P))
    plain = Method(
        constructor=constructor,
        family=family,
        settings={"step": step_size.value},
        scheduled=(step_size,),
        step=descend,
        residual=lambda new, old, x, k: residual(new, old, x, k),
        rows=cost.box,
        state={"z": n},
        start_at=lambda z, y, x: (z,),
        theorems=(facts, Averaged(norm)),
        tunable={"step": StepSize()},
        scheme=facts,
        operations=product + 4 * n,
    )
    if not facts.has_momentum and isinstance(step_size.value, tuple):
        return replace(plain, theorems=(ScheduledGradient(cost, step_size.value),))
    if not facts.has_momentum:
        return plain
    return replace(
        plain,
        step=accelerate,
        residual=lambda new, old, x, k: residual(new[0], old[1], x, k),
        state={"z": n, "w": n},
        derived={"w": lambda start: start["z"]},
        theorems=(facts,),
        operations=product + 7 * n,
    )


def _fista_weight(k: int) -> Any:
    t = _fista_t()
    return (t[k] - 1) / t[k + 1]


@cache
def _fista_t() -> Array:
    t = np.ones(MAX_ITERATIONS + 1)
    for k in range(MAX_ITERATIONS):
        t[k + 1] = 0.5 + (0.25 + t[k] ** 2) ** 0.5
    return t


def _nesterovs_t() -> Array:
    return np.arange(MAX_ITERATIONS + 1) / 2 + 1
