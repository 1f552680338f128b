"""Look for a parameter at which a QP has no feasible point.

With the limits as `Gz <= b(x)`, Farkas' lemma says that there is none just if some `y >= 0` has
`G'y = 0` and `y'b(x) < 0`. With `sum(y) <= 1`, the largest `-y'b(x)` is the violation that every
`z` must incur. It is convex in `x`, so it peaks at a vertex.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError, SolverError
from pyomo_fov._problems.constraint_forms import width_range
from pyomo_fov._problems.qp import QP
from pyomo_fov._programs.extent import analyse
from pyomo_fov._programs.optimum import weighted_sum
from pyomo_fov._recording.problem import VerificationProblem
from pyomo_fov._sets.domain import Domain
from pyomo_fov._sets.polyhedron import Polyhedron
from pyomo_fov._sets.vertices import TooManyVertices, Vertices
from pyomo_fov._solvers.isolation import OutOfTime, isolated
from pyomo_fov._solvers.lp import PersistentLp
from pyomo_fov._solvers.milp import FINEST_TOLERANCE, solve_milp

_NEGLIGIBLE = 1e-6  # a violation, relative to how far the limits move over the set
_SECONDS_FOR_A_WARNING = 2.0
_ENTRIES_SHOWN = 30


def infeasibility_warning(
    problem: VerificationProblem, domain: Domain, deadline: Deadline
) -> str | None:
    """Describe a parameter at which a built-in problem's QP is infeasible, if one is soon found."""
    family = problem._origin.family if problem._origin else None
    if not isinstance(family, QP):
        return None
    try:
        soon = Deadline(min(deadline.remaining, _SECONDS_FOR_A_WARNING))
        if len(domain.centre) > problem.parameters.size:  # it holds a set of starts too
            domain = analyse(problem.parameters, deadline=soon)
        x = infeasible_parameter(family, domain, soon)
    except (SolverError, ProblemError):
        return None
    return None if x is None else f"{infeasible_at(family, x)}, so no K solves the whole family"


def infeasible_at(family: QP, x: Array) -> str:
    names = family.parameter_names or [f"x[{i}]" for i in range(len(x))]
    entries = [f"{name!r} = {value:.8g}" for name, value in zip(names, x, strict=True)]
    more = ", ..." if len(entries) > _ENTRIES_SHOWN else ""
    return f"the QP is infeasible at {', '.join(entries[:_ENTRIES_SHOWN])}{more}"


def infeasible_parameter(family: QP, domain: Domain, deadline: Deadline) -> Array | None:
    """Return an infeasible parameter, or None if there is none. Raise SolverError if undecided."""
    rows, region = family.bounds_as_rows(), domain.region
    has_u, has_l = np.isfinite(rows.u), np.isfinite(rows.l)
    G = np.vstack([rows.A[has_u], -rows.A[has_l]])
    b = np.vstack([np.c_[rows.u, rows.u_x][has_u], -np.c_[rows.l, rows.l_x][has_l]])
    if _plainly_feasible(rows, G, b, region):
        return None
    if deadline.passed:
        raise _undecided("time ran out")

    try:
        return isolated(lambda: _search(_Farkas(G, b, region), domain, deadline), deadline)
    except OutOfTime:
        raise _undecided("time ran out") from None


def _search(farkas: _Farkas, domain: Domain, deadline: Deadline) -> Array | None:
    bound, corner = farkas.worst_corner(deadline)
    if bound <= _NEGLIGIBLE:
        return None
    for x in domain.retract(np.column_stack([corner, domain.centre])).T:
        if farkas.violation(x, deadline) > _NEGLIGIBLE:
            return x
    try:
        vertices = Vertices.of(domain.region).points[:, 1:]
    except TooManyVertices:
        raise _undecided("the set has too many vertices to try") from None
    candidates = domain.retract(vertices.T).T
    return next((x for x in candidates if farkas.violation(x, deadline) > _NEGLIGIBLE), None)


def _plainly_feasible(rows: QP, G: Array, b: Array, region: Polyhedron) -> bool:
    """Say whether `z = 0` always serves, or each row can be given any value on its own."""
    least = b[:, 0] + np.minimum(b[:, 1:] * region.lower, b[:, 1:] * region.upper).sum(axis=1)
    if (least >= 0).all():
        return True
    A = rows.A[np.isfinite(rows.l) | np.isfinite(rows.u)]
    ordered = (width_range(rows, region)[0] >= 0).all()
    return bool(ordered and len(A) <= G.shape[1] and np.linalg.matrix_rank(A) == len(A))


class _Farkas:
    """The multipliers `y`, as a Pyomo model with rows and limits of order one."""

    def __init__(self, G: Array, b: Array, region: Polyhedron) -> None:
        self._middle = (region.upper + region.lower) / 2
        self._radius = (region.upper - region.lower) / 2
        for _ in range(4):
            G = G / _largest(G, axis=0) ** 0.5
            b, G = b / _largest(G, axis=1), G / _largest(G, axis=1)
        self._G = G / _largest(G, axis=0)
        motions, at_middle = np.abs(b[:, 1:]) @ self._radius, b @ np.append(1.0, self._middle)
        sizes = motions if motions.any() else np.abs(at_middle)
        self._b = b / (np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
        self._lp: PersistentLp | None = None

    def worst_corner(self, deadline: Deadline) -> tuple[float, Array]:
        """Bound the violation over the box around the set, and return the worst corner found."""
        import pyomo.environ as pyo

        model = self._model()
        swings = self._b[:, 1:] * self._radius
        moving = np.flatnonzero(swings.any(axis=0)).tolist()
        reach = np.abs(swings).max(axis=0).tolist()  # bounds |y'swing|, since sum(y) <= 1
        model.high = pyo.Var(moving, domain=pyo.Binary)
        model.gain = pyo.Var(moving, bounds=lambda _, j: (0, reach[j]))
        for j in moving:
            swing = weighted_sum(swings[:, j], model.y)
            model.rows.add(model.gain[j] <= -swing + 2 * reach[j] * (1 - model.high[j]))
            model.rows.add(model.gain[j] <= swing + 2 * reach[j] * model.high[j])
        at_middle = weighted_sum(self._b @ np.append(1.0, self._middle), model.y)
        # The 1 keeps the objective away from zero, where a relative gap means nothing.
        violation = pyo.quicksum(model.gain.values()) - at_middle
        model.goal = pyo.Objective(expr=1 + violation, sense=pyo.maximize)
        answer = solve_milp(
            model, deadline=deadline.share(0.7), tolerance=FINEST_TOLERANCE, stop_at_value=1.01
        )
        corner = self._middle.copy()
        for j in moving:
            corner[j] += self._radius[j] * (1 if (model.high[j].value or 0) > 0.5 else -1)
        return np.inf if answer.bound is None else answer.bound - 1, corner

    def violation(self, x: Array, deadline: Deadline) -> float:
        if self._lp is None:
            self._lp, self._lp_model = PersistentLp(), self._model()
            self._lp.add_rows(list(self._lp_model.rows.values()))
            self._lp.aim_at(list(self._lp_model.y.values()))
        weights = -self._b @ np.append(1.0, x)
        solution = None if deadline.passed else self._lp.maximize(weights.tolist(), deadline)
        if solution is None:
            raise _undecided("time ran out" if deadline.passed else "the solver failed on an LP")
        return float(weights @ [solution.values[y] for y in self._lp_model.y.values()])

    def _model(self) -> Any:
        import pyomo.environ as pyo

        model = pyo.ConcreteModel()
        model.y = pyo.Var(range(len(self._G)), bounds=(0, 1))
        model.rows = pyo.ConstraintList()
        model.rows.add(pyo.quicksum(model.y.values()) <= 1)
        for column in self._G.T[self._G.any(axis=0)]:
            model.rows.add(weighted_sum(column, model.y) == 0)
        return model


def _largest(matrix: Array, axis: int) -> Array:
    largest = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)


def _undecided(reason: str) -> SolverError:
    return SolverError(f"whether the QP is feasible on the whole set is undecided: {reason}")
