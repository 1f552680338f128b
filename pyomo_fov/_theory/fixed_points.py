"""Boxes that hold an algorithm's fixed points. Each is derived; a guess would prove nothing."""

from __future__ import annotations

import numpy as np

from pyomo_fov._algorithms.gradient import ista
from pyomo_fov._algorithms.inputs import Family
from pyomo_fov._algorithms.method import Method
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.sets import Box, Polyhedron, product
from pyomo_fov._graph.operations import Vector, stack
from pyomo_fov._graph.problem import VerificationProblem, parts_of
from pyomo_fov._graph.trace import trace
from pyomo_fov._milp.domain import analyse, domain_of
from pyomo_fov._problems.forms import width_range
from pyomo_fov._problems.lasso import Lasso
from pyomo_fov._problems.qp import QP, row_label
from pyomo_fov._theory.contraction import NoRate, enclosed
from pyomo_fov._theory.decay import largest_moves
from pyomo_fov._theory.fit import BoxNorm
from pyomo_fov._theory.rates import contraction_of
from pyomo_fov._theory.solutions import solution_sizes

_PAD = 1 + 1e-6


class NoRadius(ProblemError):
    """No bound on the fixed points is known. The message says why."""


def by_contraction(problem: VerificationProblem) -> Interval:
    """Add up the moves of a contraction, which form a geometric series."""
    graph = trace(problem, 3)
    domain = domain_of(problem, graph)
    try:
        rate = contraction_of(problem, graph, domain)
        if rate.factor == 1:
            raise NoRate("the step is not known to be a contraction")
    except NoRate as reason:
        raise NoRadius(str(reason)) from None
    enclosure, kept = enclosed(graph, domain), rate.kept
    states = enclosure.states[rate.first :, kept]
    length = BoxNorm(rate.metric[:, kept])(largest_moves(states)[0])
    gain = np.linalg.norm(np.linalg.inv(rate.inner[:, kept]), axis=1)
    reach = _PAD * gain * length / (1 - rate.factor)
    box = Interval.everything(graph.state_size)
    box.lower[kept], box.upper[kept] = states.lower[0] - reach, states.upper[0] + reach
    return box


def by_solutions(
    method: Method, start_names: list[str], parameters: Polyhedron, deadline: Deadline
) -> Interval:
    """Bound the solutions and multipliers, and map them to the states that they stand for."""
    family, parameters = method.family, analyse(parameters).region
    if method.rows is not None and (width_range(method.rows, parameters)[0] < 0).any():
        raise NoRadius("a lower limit may exceed its upper limit, and then there is no solution")
    z = _solutions(family, parameters)
    ranges = [Box(parameters.lower, parameters.upper), Box(z.lower, z.upper)]
    if isinstance(family, QP) and len(family.A) and start_names != ["z"]:
        ranges.append(_multipliers(family, parameters, z, deadline))
    p, n = parameters.size, len(z.lower)

    def state_at(point: Vector) -> Vector:
        start = method.start_at(point[p : p + n], point[p + n :], point[:p])
        return stack(parts_of(method.completed(dict(zip(start_names, start, strict=True)))))

    graph = trace(VerificationProblem(lambda state, x, k: state, product(ranges), state_at), 1)
    return enclosed(graph, analyse(graph.inputs)).states[0]


def _solutions(family: Family, parameters: Polyhedron) -> Interval:
    sizes = solution_sizes(family, Interval(parameters.lower, parameters.upper))
    z = Interval(-sizes, sizes)
    if isinstance(family, QP):
        z.narrow(family.z_min, family.z_max)
    if np.isfinite(z.magnitude).all():
        return z
    try:
        return by_contraction(ista(family, parameters))  # for a strongly convex cost on a box
    except ProblemError:
        if isinstance(family, Lasso):
            raise NoRadius("with lam = 0 and a singular D'D, the solutions are unbounded") from None
    try:
        region = analyse(_feasible_pairs(family, parameters)).region
    except ProblemError:
        raise NoRadius("the constraints do not confine z to a bounded, nonempty set") from None
    return Interval(region.lower, region.upper)[parameters.size :]


def _feasible_pairs(family: QP, parameters: Polyhedron) -> Polyhedron:
    """Return the set of `(x, z)` in which `z` is feasible for `x`."""
    rows = np.block([[-family.u_x, family.A], [family.l_x, -family.A]])

    def padded(matrix: Array) -> Array:
        return np.pad(matrix, ((0, 0), (0, len(family.q))))

    return Polyhedron(
        np.vstack([padded(parameters.A_ub), rows]),
        np.concatenate([parameters.b_ub, family.u, -family.l]),
        padded(parameters.A_eq),
        parameters.b_eq,
        np.concatenate([parameters.lower, family.z_min]),
        np.concatenate([parameters.upper, family.z_max]),
    )


def _multipliers(family: QP, parameters: Polyhedron, z: Interval, deadline: Deadline) -> Box:
    from pyomo_fov._milp.radius_duals import multiplier_ranges

    y = multiplier_ranges(family, parameters, z, deadline)
    unbounded = np.isinf(y.magnitude)
    if unbounded.any() and deadline.passed:
        raise NoRadius("time_limit passed before the multipliers were bounded")
    if unbounded.any():
        raise NoRadius(
            f"the multiplier of {row_label(family, int(unbounded.argmax()))} may be unbounded, as "
            "it is where equalities are redundant or the constraints leave no room for some x"
        )
    return Box(y.lower, y.upper)
