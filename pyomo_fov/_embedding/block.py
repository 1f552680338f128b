"""A verification problem inside a user's own Pyomo model."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_fov._blocks.formulation import Formulation
from pyomo_fov._blocks.norm import Norm
from pyomo_fov._blocks.obbt import Tightening
from pyomo_fov._blocks.quantities import Quantities
from pyomo_fov._blocks.writer import CannotBuild
from pyomo_fov._bounds.enclosure import Enclosure, Interval
from pyomo_fov._bounds.interval import propagate_intervals
from pyomo_fov._core.arrays import Array, as_count, as_number, as_time_limit, as_vector
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError, VerificationWarning
from pyomo_fov._embedding.all_values import ranges_of
from pyomo_fov._embedding.block_bounds import (
    best_enclosure,
    propagate,
    read_bounds,
    refuse_if_broken,
)
from pyomo_fov._programs.extent import domain_of
from pyomo_fov._recording.agreement import confirm
from pyomo_fov._recording.problem import VerificationProblem, parts_of
from pyomo_fov._recording.unrolling import trace
from pyomo_fov._solvers.choice import Choice, using
from pyomo_fov._solvers.isolation import isolated
from pyomo_fov._solvers.vetting import require_solver
from pyomo_fov._verify.preparation import one_thread

# These keep coefficients below 1e15, from which on HiGHS silently drops rows.
_SMALLEST_ROW_SCALE = 1e-12
_LARGEST_VALUE = 1e14
_SOLVERS_MISS = 1e-5  # the share of a set's size by which a solver's point may lie outside it


VerificationBlock: Any  # Pyomo's decorator below defines it


@declare_custom_block("VerificationBlock")
class VerificationBlockData(BlockData):
    """Every trajectory of a problem, as a MILP. It has no objective: add your own.

    Components, after `build`:
        x: The parameters.
        residual_norm: The largest absolute entry of the residual after the last iteration.
        iteration: `iteration[K].step[j]` is the block of the `j`-th piecewise-linear step.
    """

    def build(
        self,
        problem: VerificationProblem,
        iterations: int | None = None,
        *,
        time_limit: float = 5.0,
        state_bounds: Any = None,
        residual_bounds: Any = None,
        argument_bounds: Any = None,
    ) -> None:
        """Bound the iterates, and add the variables and constraints of this many iterations.

        Args:
            time_limit: Seconds for tighter bounds than intervals and affine forms give.
            state_bounds, residual_bounds: Limits that you know to hold on every trajectory: a pair
                `(lower, upper)` for all iterations, or a dict from iterations to such pairs.
            argument_bounds: The same, with `(iteration, step)` as the keys.
        """
        if self.component("x") is not None:
            raise ProblemError(f"{self.name} is built already")
        if not isinstance(problem, VerificationProblem):
            raise ProblemError(f"build needs a VerificationProblem, not a {type(problem).__name__}")
        if problem.error is not None:
            raise ProblemError("the problem has an error, but a block holds exact runs only")
        if problem.norm == 2:
            raise ProblemError("a block is linear, so it cannot hold the 2-norm of the residual")
        iterations = problem.iterations if iterations is None else iterations
        if iterations is None:
            raise ProblemError("iterations is missing: say how many iterations to build")
        deadline, graph = Deadline(as_number(time_limit, "time_limit")), trace(problem, iterations)
        self._given = [
            *read_bounds(graph, "state_bounds", state_bounds),
            *read_bounds(graph, "residual_bounds", residual_bounds),
            *read_bounds(graph, "argument_bounds", argument_bounds),
        ]
        domain = domain_of(problem, graph)
        confirm(problem, graph, domain.sample(np.random.default_rng(0), 1)[:, 0])
        with one_thread():
            enclosure, points = best_enclosure(problem, graph, domain, deadline)
            refuse_if_broken(graph, self._given, points)
            for each in self._given:
                ranges = ranges_of(graph, enclosure, each.k)[each.which]
                # A limit that rounding alone breaks must not leave the range empty.
                ranges.narrow(*np.clip([*vars(each.limits).values()], ranges.lower, ranges.upper))
            if self._given:
                propagate(graph, enclosure)
        self._graph, self._domain, self._enclosure = graph, domain, enclosure
        self._generated: list[str] = []
        box = enclosure.inputs[: graph.parameter_size]
        limits = dict(enumerate(zip(box.lower.tolist(), box.upper.tolist(), strict=True)))
        self.x = pyo.Var(range(graph.parameter_size), bounds=limits)
        self.residual_norm = pyo.Var(domain=pyo.NonNegativeReals)
        try:
            self._generate()
        except ProblemError:
            for name in (*self._generated, "x", "residual_norm"):
                self.del_component(name)
            raise

    def state(self, iteration: int) -> list[Any]:
        """Return the state after this many iterations as Pyomo expressions, parts end to end."""
        k = self._checked(iteration, 0)
        return self._formulation.writer.expressions(self._states[k])

    def residual(self, iteration: int) -> list[Any]:
        """Return the residual after this many iterations as Pyomo expressions."""
        k = self._checked(iteration, 1) - 1
        return self._formulation.writer.expressions(self._residuals[k])

    def state_bounds(self, iteration: int) -> tuple[Array, Array]:
        """Return proved lower and upper bounds on `state(iteration)`."""
        k = self._checked(iteration, 0)
        return _limits(self._enclosure.states[k])

    def residual_bounds(self, iteration: int) -> tuple[Array, Array]:
        """Return proved lower and upper bounds on `residual(iteration)`."""
        k = self._checked(iteration, 1) - 1
        return _limits(self._enclosure.residuals[k])

    def argument_bounds(self, iteration: int, step: int) -> tuple[Array, Array]:
        """Return the bounds on a step's arguments, from which its big-Ms come."""
        k = self._checked(iteration, 1) - 1
        steps = self._graph.unit_slices[k]
        return _limits(
            self._enclosure.units[steps[as_count(step, "step", len(steps) - 1, least=0)]]
        )

    def tighten(self, *, solver: str = "highs", time_limit: float | None = None) -> None:
        """Narrow the bounds by OBBT on this solver, and build the block again from them.

        Your own constraints play no part in it. `x` and `residual_norm` stay the same variables;
        cuts, values, and expressions from `state` and `residual` belong to the old model.
        """
        self._require_built()
        require_solver(solver)
        deadline = Deadline(as_time_limit(time_limit))
        with using(Choice(solver)) as solvers:
            self._enclosure = isolated(lambda: self._tightened(deadline))
        for message in solvers.warnings():
            warnings.warn(message, VerificationWarning, stacklevel=2)
        self._generate()

    def _tightened(self, deadline: Deadline) -> Enclosure:
        relaxed = Formulation(None, self._graph, self._enclosure, binaries=False)
        tightening = Tightening(relaxed)
        relaxed.writer.deadline = deadline
        with suppress(CannotBuild):  # the time is up
            for _ in self._graph.stages:
                relaxed.add_iteration(tightening)
                self._add_given(relaxed)
            tightening.narrow_residual(-np.inf)
        propagate_intervals(self._graph, self._enclosure)
        return self._enclosure

    def _add_given(self, formulation: Formulation) -> None:
        """Add the user's limits on the last state and residual. Those on arguments are big-Ms."""
        k = formulation.iterations - 1
        for each in (each for each in self._given if each.k == k and each.which < 0):
            forms = (formulation.state, formulation.residual)[each.which]
            rows = forms.within(each.limits.lower, each.limits.upper)
            formulation.writer.add_rows(formulation.block.iteration[k + 1], "given", rows)

    def add_cuts(self) -> int:
        """Add the hull cuts that the variables' current values violate, and return their number.

        Solve the model with its binaries relaxed first. No cut removes a trajectory.
        """
        self._require_built()
        return self._formulation.add_cuts(self._formulation.writer.values())

    def warm_start(self, x: Any, start: Any = None) -> None:
        """Set every variable to the trajectory from `x`, and from `start` if that is a set."""
        self._require_built()
        graph = self._graph
        point = as_vector(x, "x", graph.parameter_size)
        if graph.inputs.size > graph.parameter_size:
            if start is None:
                raise ProblemError("start is a set, so warm_start needs the start to use")
            state = as_vector(np.hstack(parts_of(start)), "start", graph.state_size)
            point = graph.join(point, (state,))
        if not graph.inputs.contains(point):
            box, given = self._enclosure.inputs, point
            point = self._domain.retract(point[:, None])[:, 0]
            if (np.abs(point - given) > _SOLVERS_MISS * box.radius + 1e-12 * box.magnitude).any():
                raise ProblemError("x and start must lie in the problem's sets")
        self._formulation.set_values(point)
        residual = self._formulation.residual.at(self._formulation.writer.values())
        self._norm.set_values(residual)
        for variable, value in zip(
            self._linked(), [*point[: len(self.x)], abs(residual).max()], strict=True
        ):
            variable.set_value(float(value), skip_validation=True)

    def _generate(self) -> None:
        """Replace all that comes from the bounds, and leave whatever else is on the block."""
        for name in self._generated:
            self.del_component(name)
        kept = set(self.component_map())
        try:
            formulation = self._formulation = Formulation(self, self._graph, self._enclosure)
            self._states, self._residuals = [formulation.state], []
            for _ in self._graph.stages:
                formulation.add_iteration()
                self._add_given(formulation)
                self._states.append(formulation.state.without_rounding())
                self._residuals.append(formulation.residual.without_rounding())
            self.norm = pyo.Block()
            ranges = self._enclosure.residuals[-1]
            self._norm = Norm(formulation.writer, self.norm, formulation.residual, ranges)
            self._link(Quantities.stack([formulation.point[: len(self.x)], self._norm.value]))
        except CannotBuild as reason:
            raise ProblemError(f"no model can be built: {reason}; try fewer iterations") from None
        finally:
            self._generated = [name for name in self.component_map() if name not in kept]

    def _link(self, forms: Quantities) -> None:
        """Tie the variables in the user's units to the scaled ones, in rows that stay accurate."""
        if forms.magnitude.max() > _LARGEST_VALUE:
            raise CannotBuild(f"x or the bound on the residual is above {_LARGEST_VALUE:g}")
        self.residual_norm.setub(min(float(forms.range[1][-1]), self.residual_norm.ub or np.inf))
        scales = np.maximum(forms.spread, 1e-6 * forms.magnitude)
        scales = np.where(scales > 0, np.clip(scales, _SMALLEST_ROW_SCALE, 1.0), 1.0)
        scaled = self._formulation.writer.expressions(forms.scaled(1 / scales))
        self.units = pyo.ConstraintList()
        for variable, scale, expression in zip(
            self._linked(), scales.tolist(), scaled, strict=True
        ):
            self.units.add(variable / scale == expression)

    def _linked(self) -> list[Any]:
        return [*self.x.values(), self.residual_norm]

    def _require_built(self) -> None:
        if self.component("x") is None:
            raise ProblemError(f"call {self.name}.build(problem, iterations) first")

    def _checked(self, iteration: int, least: int) -> int:
        self._require_built()
        return as_count(iteration, "iteration", self._graph.iterations, least=least)


def _limits(ranges: Interval) -> tuple[Array, Array]:
    return ranges.lower.copy(), ranges.upper.copy()
