"""Proves the constants of the proximal gradient theorems, from the cost and the first iteration.

The theorems are about an exact step, on a convex cost and with a step size that they allow. All
that sets a real run apart from it is noise: a push on the point that the next gradient is taken at.
Noise comes as `(a, b)`, for `a + b * size`, where `size` bounds each entry of the state.
See docs/proofs/gradient.md.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.algebra.fit import BoxNorm, length, row_lengths
from pyomo_fov._core.algebra.linear import Linear
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.margins import PAD, eigenvalue_error, rounded_down, rounding_error, sum_error
from pyomo_fov._core.sets.domain import Domain
from pyomo_fov._core.sets.polyhedron import Box
from pyomo_fov._graph.recording.inexact import covered_through
from pyomo_fov._graph.recording.recording import Recording
from pyomo_fov._graph.simulate import stage_rounding, with_unit_sizes
from pyomo_fov._problems.algorithms.inputs import Family
from pyomo_fov._problems.algorithms.theorems import ProximalGradient
from pyomo_fov._problems.constraint_forms import width_range
from pyomo_fov._problems.lasso import Lasso
from pyomo_fov._rates.norms.steady import NoRate, enclosed
from pyomo_fov._rates.solutions.sizes import solution_sizes

_STEP_SIZE_TOLERANCE = 1 + 1e-9  # one within this many times 1/L is meant to be 1/L
_OF_WEIGHT = rounding_error(32)  # of a momentum's weight, and of the sum that it enters
_MOST_FOR_CORNERS = 12
_HUGE = 1e100  # squares and their products still fit
_MISFIT = 1e-6
_NOT_THE_KKT_RESIDUAL = "the residual is not a linear function of the change in the state"


class Descent:
    """The constants of the theorems, for every parameter and start.

    Attributes:
        slack: The exact step's Hessian is within this of the stored `P`.
        least, most: Bounds on its eigenvalues.
        step_size: That of the exact step. With momentum, it is at most `1 / most`.
        last: The last K for which the errors are known.
    """

    def __init__(
        self, theorem: ProximalGradient, family: Family, recording: Recording, domain: Domain
    ) -> None:
        self.theorem = theorem
        self._family = family
        self._recording = recording
        cost = theorem.cost
        self._cost = cost
        self._inputs = Interval(domain.region.lower, domain.region.upper)
        self._x = self._inputs[: recording.start_graph.parameter_size]
        self._n = len(cost.q)
        self.last = covered_through(recording.problem.error)
        parameters = Box(self._x.lower, self._x.upper)
        if cost.box is not None and (width_range(cost.box, parameters)[0] < 0).any():
            raise NoRate("the limits may cross")

        self._values, self._vectors = np.linalg.eigh(cost.P)
        products = len(family.D) if isinstance(family, Lasso) else 0  # in each entry of D'D
        self.slack = eigenvalue_error(self._n) * self._values[-1]
        self.slack += rounding_error(products) * cost.P.trace()
        if self._values[0] < -self.slack / 2:
            raise NoRate(f"P has the negative eigenvalue {self._values[0]:.3g}")
        self.least = max(float(self._values[0] - self.slack), 0.0)
        self.most = float(self._values[-1] + 2 * self.slack)
        self.step_size = theorem.step_size
        if self.step_size * self.most > _STEP_SIZE_TOLERANCE and theorem.has_momentum:
            raise NoRate(
                f"step is {self.step_size:g}, and momentum needs at most {1 / self.most:g}"
            )
        if self.step_size * self.most >= 2:
            raise NoRate(f"step is {self.step_size:g}, and a rate needs it below {2 / self.most:g}")
        if 1 <= self.step_size * self.most <= _STEP_SIZE_TOLERANCE:
            self.step_size = rounded_down(1 / self.most, 2)

        self._states = enclosed(recording.graph(1), domain).states[:, : self._n]
        lead_in = recording.start_graph.lead_in
        if lead_in is not None:
            started = enclosed(replace(recording.start_graph, stages=(lead_in,)), domain).states
            self._states.lower[0] = started.lower[1, : self._n]
            self._states.upper[0] = started.upper[1, : self._n]
        if not self.radius < _HUGE:
            raise NoRate("the cost is not strictly convex, and nothing confines its solutions")

    @property
    def ratio(self) -> float:
        """The step size times the least curvature: one over the condition number, at best."""
        return rounded_down(self.step_size * self.least, 1)

    @property
    def factor(self) -> float:
        """The step with no momentum brings any two points this much closer."""
        return max(1 - self.ratio, self.step_size * self.most - 1) + rounding_error(2)

    @cached_property
    def radius(self) -> float:
        """Bounds the distance from a start to a solution."""
        start = self._states[0]
        if self._cost.box is None:
            found = [length(start.magnitude) + solution_sizes(self._family, self._x)[0]]
        else:
            limits = self._limits
            found = [length(np.maximum(start.upper - limits.lower, limits.upper - start.lower))]
        if self.factor < 1:
            found.append(self.first_move / (1 - self.factor))
            found.append(self._start_slopes[1] / self.least**0.5)
        return PAD * float(np.nanmin(found) + self._start_error)

    @cached_property
    def first_move(self) -> float:
        """Bounds the length of the exact step's first move."""
        before = self._states[0]
        after = self._states[1]
        by_ranges = length(np.maximum(after.upper - before.lower, before.upper - after.lower))
        size = max(before.magnitude.max(), after.magnitude.max())
        pushed = 2 * (self.noise[0] + self.noise[1] * size)
        by_slope = self.step_size * self._start_slopes[0] + 2 * self._start_error
        return PAD * float(np.fmin(by_ranges + pushed, by_slope))

    @property
    def first_gap(self) -> float:
        """Bounds the start's cost above the optimum. It is infinite unless the start is free."""
        slope, scaled = self._start_slopes
        return PAD * float(np.fmin(scaled * scaled / 2, slope * self.radius))

    @cached_property
    def noise(self) -> Array:
        """Bounds the length of each push, and the distance of a real `z` from the exact one."""
        total, own = (each[: self._n] for each in self._stage_errors)
        noise = length(total + 5 * own) + 3 * self._model_noise
        noise[1] += _OF_WEIGHT * self._n**0.5
        noise[0] += 2 * self._start_error
        error = self._recording.error
        if error is not None:
            noise[0] += length(error[self._n :])
        return PAD * noise

    def size(self, distance: float, pushes: float) -> float:
        """Bound the entries of states within `distance + pushes * noise` of a solution."""
        if self._limits.magnitude.max() < math.inf:  # and `w` is at most three times as large
            largest = max(self._limits.magnitude.max(), self._states[0].magnitude.max())
            confined = self._with_noise(3 * largest, 4)
        else:
            confined = math.inf
        return min(confined, self._with_noise(self.solution_size + distance, pushes + 2))

    @property
    def solution_size(self) -> float:
        """Bounds each entry of a solution."""
        by_radius = self._states[0].magnitude.max() + self.radius
        return float(min(by_radius, self._limits.magnitude.max()))

    @property
    def solution_slope(self) -> float:
        """Bounds how steep the cost is at a solution, apart from its limits."""
        cost = self._cost
        linear = _longest(Linear.exact(np.c_[cost.q, cost.q_x]), self._x)
        return linear + self._n**0.5 * (self.most * self.solution_size + cost.lam)

    @property
    def data_error(self) -> float:
        """Bounds how far a prox moves, as its limits and its threshold are stored rounded."""
        box = self._cost.box
        largest = self.solution_size + self.step_size * self._cost.lam
        if box is not None:
            largest += ((np.abs(box.l_x) + np.abs(box.u_x)) @ self._x.magnitude).max()
        return rounding_error(2) * self._n**0.5 * largest

    @property
    def reach(self) -> Array:
        """How large each entry of a vector can be whose norm in `P` is 1."""
        return length(self._whitening)

    @cached_property
    def residual_gains(self) -> tuple[float, float, Array]:
        """The residual's norm for a move of length 1, for an energy of 1, and for neither."""
        n = self._n
        stage = self._recording.stage(1)
        start_graph = self._recording.start_graph
        M = np.eye(n) / self.step_size - self._cost.P
        move = stage.state.dense()[:n].copy()
        move[:, start_graph.state_signals.stop - n : start_graph.state_signals.stop] -= np.eye(n)
        subgradient = Linear(move, rounding_error(1) * np.abs(move)).mapped(M)
        if stage.residual.rows < n:
            raise NoRate(_NOT_THE_KKT_RESIDUAL)
        # Each entry of the residual is a multiple of the subgradient's, up to a misfit.
        residual = stage.residual.dense().copy()
        exact = subgradient.matrix
        weights = (residual[:n] * exact).sum(axis=1) / row_lengths(exact) ** 2 * PAD**2
        weights[row_lengths(exact) < 1e-9 / self.step_size] = 0.0
        residual[:n] -= weights[:, None] * exact
        weights = np.abs(weights)
        if np.abs(residual).max() > _MISFIT * np.abs(stage.residual.with_error()).sum(axis=0).max():
            raise NoRate(_NOT_THE_KKT_RESIDUAL)

        total, own = self._stage_errors
        off = np.abs(M) @ own[:n] + subgradient.error @ self._signal_sizes
        off += 3 * self._model_noise / self.step_size
        rest = total[start_graph.state_size :] + np.abs(residual) @ self._signal_sizes
        rest[:n] += weights[:, None] * off

        def gain(entries: Array, largest: float) -> float:
            return PAD * float(
                min(start_graph.norm_bound(weights * entries), weights.max() * largest)
            )

        unsure = self.slack + rounding_error(2) / self.step_size
        of_energy = np.sqrt(np.abs(M.diagonal() + unsure) / self.step_size)
        return (
            gain(row_lengths(M) + unsure, self.factor / self.step_size),
            gain(of_energy, self.factor**0.5 / self.step_size),
            PAD * start_graph.norm_bound(rest),
        )

    def _with_noise(self, plain: float, pushes: float) -> float:
        """Solve `size = plain + pushes * noise`, in which the noise grows with the size."""
        feedback = pushes * self.noise[1]
        size = PAD * (plain + pushes * self.noise[0]) / (1 - feedback)
        return float(size) if feedback < 0.5 else math.inf

    @property
    def _start_error(self) -> float:
        start = self._recording.start_graph.start
        return float(length(start.noise(np.append(1.0, self._inputs.magnitude))))

    @property
    def _model_noise(self) -> Array:
        """How far the stored step is from the exact one, in exact arithmetic."""
        excess = 1 - self.step_size / self.theorem.step_size + rounding_error(1)
        return np.array([0.0, (self.theorem.step_size * self.slack + 2 * excess) * self._n**0.5])

    @cached_property
    def _stage_errors(self) -> tuple[Array, Array]:
        """Of the new state and the residual: all errors, and those of rounding alone."""
        stage = self._recording.stage(1)
        sizes = self._signal_sizes
        total = stage_rounding(stage, sizes)
        return total, PAD * stage_rounding(stage, sizes, roundings=2) - total

    @cached_property
    def _signal_sizes(self) -> Array:
        stage = self._recording.stage(1)
        start_graph = self._recording.start_graph
        sizes = np.zeros((stage.width, 2))
        sizes[: start_graph.x_signals.stop, 0] = np.append(1.0, self._x.magnitude)
        sizes[start_graph.state_signals, 1] = 1.0
        return with_unit_sizes(stage, sizes)

    @cached_property
    def _limits(self) -> Interval:
        """A box that holds the feasible set for every parameter."""
        box = self._cost.box
        if box is None:
            return Interval.everything(self._n)
        lower = box.l - _largest(-box.l_x, self._x)
        return Interval(lower, box.u + _largest(box.u_x, self._x))

    @cached_property
    def _start_slopes(self) -> tuple[float, float]:
        """Bound a subgradient at the start: its length, and its norm in the inverse of `P`."""
        if not self._start_is_free:
            return math.inf, math.inf
        cost = self._cost
        start = Linear.exact(self._recording.start_graph.start.dense()[: self._n])
        gradient = start.mapped(cost.P) + Linear.exact(np.c_[cost.q, cost.q_x])
        unsure = self.slack * float(length(self._states[0].magnitude))
        slope = _longest(gradient, self._inputs) + unsure
        if not self.least:
            return slope, math.inf
        scaled = _longest(gradient.mapped(self._whitening), self._inputs)
        return slope, scaled + unsure / self.least**0.5

    @property
    def _whitening(self) -> Array:
        """It gives a vector a length of at least its norm in the inverse of `P`."""
        return (self._vectors / np.sqrt(self._values - self.slack)).T

    @property
    def _start_is_free(self) -> bool:
        """Whether every start keeps to the limits, or for a Lasso is zero."""
        start_graph = self._recording.start_graph
        box = self._cost.box
        if start_graph.lead_in is not None:
            return False
        start = start_graph.start.dense()[: self._n]
        if box is None:
            return not (self._cost.lam and start.any())
        padding = (0, 0), (0, start.shape[1] - 1 - start_graph.parameter_size)
        below = (np.pad(np.c_[box.l, box.l_x], padding) - start)[np.isfinite(box.l)]
        above = (start - np.pad(np.c_[box.u, box.u_x], padding))[np.isfinite(box.u)]
        excess = np.vstack([below, above])
        return bool((excess[:, 0] + _largest(excess[:, 1:], self._inputs) <= 0).all())


def _largest(matrix: Array, box: Interval) -> Array:
    """Bound each entry of `matrix @ v` from above."""
    terms = np.maximum(matrix * box.lower, matrix * box.upper)
    rounding = sum_error(terms.shape[1], then=2) * np.abs(matrix) @ box.magnitude
    return terms.sum(axis=1) + rounding


def _longest(affine: Linear, box: Interval) -> float:
    """Bound the length of an affine function on a box. It is longest at a corner."""
    terms = np.c_[affine.matrix @ np.append(1.0, box.centre), affine.matrix[:, 1:] * box.radius]
    terms = terms[:, terms.any(axis=0)]
    count = terms.shape[1]
    if count <= _MOST_FOR_CORNERS:
        longest = length(terms @ np.array(list(product((-1.0, 1.0), repeat=count))).T).max()
    else:
        longest = BoxNorm(terms)(np.ones(count))
    error = affine.error + sum_error(affine.width) * np.abs(affine.matrix)
    return float(longest + length(error @ np.append(1.0, box.magnitude)))
