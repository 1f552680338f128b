"""Problems whose residual bounds the distance from the optimum on a part of the parameter set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_fov._algorithms.catalogue import primal, rebuild
from pyomo_fov._algorithms.composite import Composite
from pyomo_fov._algorithms.inputs import Family
from pyomo_fov._algorithms.method import Recipe
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.result import Result
from pyomo_fov._core.sets import Polyhedron
from pyomo_fov._core.vertices import TooManyVertices, Vertices
from pyomo_fov._graph.operations import Vector
from pyomo_fov._graph.problem import VerificationProblem
from pyomo_fov._questions.explicit import Law, Optimum, whitening
from pyomo_fov._questions.sensitivity import Sensitivity, sensitivity

_MOST_REGIONS = 5_000
_MOST_CELLS = 100_000
_MOST_FREE_PARAMETERS = 8


@dataclass(eq=False)
class Part:
    """On the problem's parameter set, the distance is at most its residual plus `error`.

    With a `sensitivity`, it is at most that function of the residual, plus `error`.
    """

    problem: VerificationProblem
    error: float
    result: Result | None = None
    sensitivity: Sensitivity | None = None

    def distances(self, residuals: Array) -> Array:
        return (self.sensitivity(residuals) if self.sensitivity else residuals) + self.error

    def residuals_for(self, distances: Array) -> Array:
        """Return about the largest residuals that give these distances."""
        residuals = np.append(0.0, np.logspace(-300, 300, 60_001))
        enough = np.searchsorted(self.distances(residuals), distances, side="right") - 1
        return np.where(np.isinf(distances), np.inf, residuals[np.maximum(enough, 0)])


def measuring(
    problem: VerificationProblem, measure: Callable[[Vector, Vector], Vector], **changes: Any
) -> VerificationProblem:
    """Return the same algorithm with a function of `(z, x)` as its residual."""

    def residual(new: Any, old: Any, x: Vector, k: int) -> Vector:
        return measure(primal(new), x)

    return replace(problem, residual=residual, rate=None, **changes)


def against_law(problem: VerificationProblem, law: Law, chosen: Indices, **changes: Any) -> Part:
    offset, slopes = law.z[chosen, 0], law.z[chosen, 1:]
    measured = measuring(problem, lambda z, x: z[chosen] - offset - slopes @ x, **changes)
    return Part(measured, float(law.error[chosen].max()))


def by_regions(
    problem: VerificationProblem,
    optimum: Optimum,
    parameters: Polyhedron,
    chosen: Indices,
    deadline: Deadline,
) -> list[Part]:
    """Return a part for each region where the optimum is affine; none if there are too many."""
    if np.count_nonzero(parameters.lower < parameters.upper) > _MOST_FREE_PARAMETERS:
        return []
    try:
        whole, laws = Vertices.of(parameters), {}
        for cells, law in enumerate(optimum.laws(whole)):
            laws[law.active] = law
            if deadline.passed or len(laws) > _MOST_REGIONS or cells > _MOST_CELLS:
                return []
        regions = [_region(law, whole, parameters) for law in laws.values()]
    except TooManyVertices:
        return []
    return [
        against_law(problem, law, chosen, parameters=region)
        for law, region in zip(laws.values(), regions, strict=True)
    ]


def by_convexity(
    problem: VerificationProblem, family: Family, chosen: Indices, error: float
) -> Part | None:
    """Bound the distance on the whole set by the length of a proximal gradient step, if any.

    Let `r = z - prox(z - gradient(z) / L)` and `d = z - optimum`. A subgradient is monotone, so
    `(Lr - Pd)'(d - r) >= 0` and `d'Pd <= d'(P + LI)r`. With `T'PT = I`, this gives
    `|d[i]| <= ||T[i]|| ||T'(P + LI)r||`.
    """
    try:
        cost = Composite.of(family, "verify_distance")
        T, _ = whitening(cost.P)
    except ProblemError:
        return None
    n, L = len(T), float(np.linalg.eigvalsh(cost.P)[-1])
    # The root of n turns the largest entry into a length, and 1% allows for the rounding in T.
    weights = (
        1.01 * n**0.5 * np.linalg.norm(T[chosen], axis=1).max() * T.T @ (cost.P + L * np.eye(n))
    )

    def measure(z: Vector, x: Vector) -> Array:
        z = z[:n]
        return weights @ (z - cost.prox(z - (cost.P @ z + cost.linear_cost(x)) / L, x, 1 / L))

    return Part(measuring(problem, measure), error)


def by_residual(
    problem: VerificationProblem,
    parameters: Polyhedron,
    chosen: Indices,
    error: float,
    deadline: Deadline,
) -> Part | None:
    """Bound the distance on the whole set by a built-in algorithm's KKT residual."""
    origin = problem._origin
    if not isinstance(origin, Recipe):
        return None
    found = sensitivity(origin.method, parameters, chosen, deadline)
    return found and Part(rebuild(problem, measure="kkt"), error, sensitivity=found)


def _region(law: Law, whole: Vertices, parameters: Polyhedron) -> Polyhedron:
    """Return the part of the set where a law holds, without the rows that do not touch it."""
    part = whole
    for row, slack in zip(law.rows, law.slack, strict=True):
        part = part.cut(row, slack)
    cutting = (whole.points @ law.rows.T > law.slack).any(axis=0)
    rows = cutting & (part.points @ law.rows.T >= -law.slack).any(axis=0)
    # The margin keeps a sliver wide enough to find points in.
    margin = 1e-9 * (parameters.upper - parameters.lower)
    A, free = law.rows[rows, 1:], margin > 0
    b = law.slack[rows] - law.rows[rows, 0] + np.abs(A) @ margin
    return Polyhedron(
        np.vstack([parameters.A_ub, A * free]),
        np.append(parameters.b_ub, b - A[:, ~free] @ parameters.lower[~free]),
        parameters.A_eq,
        parameters.b_eq,
        np.maximum(part.points[:, 1:].min(axis=0) - margin, parameters.lower),
        np.minimum(part.points[:, 1:].max(axis=0) + margin, parameters.upper),
    )
