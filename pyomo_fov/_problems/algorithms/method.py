"""All that the package knows of a built-in algorithm, and the `VerificationProblem` made of it.

An algorithm is one function that fills in a `Method`. The rest of the package reads that, and never
asks which algorithm it has.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

import numpy as np

from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import check_state
from pyomo_fov._core.sets.polyhedron import Polyhedron
from pyomo_fov._graph.recording.problem import Origin, VerificationProblem
from pyomo_fov._graph.tracer.operations import Vector
from pyomo_fov._problems.algorithms.inputs import Family
from pyomo_fov._problems.algorithms.majorants import majorised
from pyomo_fov._problems.algorithms.measures import Residual, measured, with_crossing
from pyomo_fov._problems.algorithms.optimality import checked_measure
from pyomo_fov._problems.algorithms.schedules import Setting
from pyomo_fov._problems.algorithms.start import checked_start
from pyomo_fov._problems.algorithms.theorems import Theorem
from pyomo_fov._problems.algorithms.tunable import Tunable
from pyomo_fov._problems.qp import QP

Constructor: TypeAlias = Callable[..., VerificationProblem]
_Theorem = TypeVar("_Theorem", bound=Theorem)

COMMON_ARGUMENTS = ("family", "parameters", "start", "measure", "iterations")


@dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """One algorithm with fixed settings on one family.

    The first part of the state is always `z`, the primal point that the residual is about.

    Attributes:
        constructor: The public function that makes it, such as `admm`.
        scheduled: The settings that may be schedules. If one is, `problem` drops the `scheme`,
            and the `theorems` that are for constant settings.
        residual: The KKT residual: `Pz + q + A'y` for a `y` that is normal to the limits at some
            `w`, and then `Az - w` for each row that `z` does not keep to.
        loose: Which rows of `bounds_as_rows` those are, if not the first ones.
        rows: The QP whose `l(x)` and `u(x)` the step clips to, if any.
        state: The name and size of each part of the state, in order.
        derived: The parts that a user does not start, as linear functions of those they do.
        carried: The derived parts that a solver keeps between solves. A start may give them.
        handed_on: The parts of a final state that the next solve gets, if the user gives no shift.
        notes: For the result.
        start_at: The start that is a fixed point, from a solution `(z, y)` and its `x`.
        theorems: The hypotheses that it meets, from which provers bound its late iterations.
        tunable: The settings that may be varied, in the order in which advice tries them.
        penalty: The name of the setting that weighs the constraints, if it has one.
        row_penalties: The penalty on each row in the user's units, if the rows can differ in it.
        scheme: The iteration as data, for code that reproduces it: a deployed solver, or PEP.
        operations: The arithmetic in one iteration of the deployed code. A multiply-add counts 2.
    """

    constructor: Constructor
    family: Family
    settings: Mapping[str, Any]
    scheduled: tuple[Setting, ...] = ()

    # The iteration
    step: Callable[[Any, Vector, int], Any]
    residual: Residual
    rows: QP | None
    loose: Indices | None = None
    notes: tuple[str, ...] = ()

    # Its state
    state: Mapping[str, int]
    start_at: Callable[[Vector, Vector, Vector], tuple[Vector, ...]]
    derived: Mapping[str, Callable[[Mapping[str, Vector]], Vector]] = field(default_factory=dict)
    carried: tuple[str, ...] = ()
    handed_on: Callable[[Any], Any] = lambda state: state

    # What is known of it
    theorems: tuple[Theorem, ...] = ()
    tunable: Mapping[str, Tunable] = field(default_factory=dict)
    penalty: str | None = None
    row_penalties: Array | None = None
    scheme: object = None
    operations: int | None = None

    @property
    def name(self) -> str:
        return self.constructor.__name__

    @property
    def setting_names(self) -> tuple[str, ...]:
        return setting_names(self.constructor)

    @property
    def default_measure(self) -> Any:
        return inspect.signature(self.constructor).parameters["measure"].default

    @property
    def length(self) -> float:
        """The number of iterations that its schedules define; infinite if it has none."""
        return min((each.length for each in self.scheduled), default=math.inf)

    def require_iterations(self, count: int) -> None:
        """Refuse more iterations than its schedules define."""
        for setting in self.scheduled:
            setting.at(count - 1)

    def require_setting(self, name: str) -> None:
        if name not in self.setting_names:
            known = ", ".join(self.setting_names)
            raise ProblemError(f"{self.name} has no setting {name!r}, only {known}")

    def theorem(self, kind: type[_Theorem]) -> _Theorem | None:
        """Return its theorem of this kind, if it has one."""
        return next((each for each in self.theorems if isinstance(each, kind)), None)

    @property
    def started(self) -> dict[str, int]:
        """The sizes of the parts that the others are derived from."""
        return {name: size for name, size in self.state.items() if name not in self.derived}

    @property
    def afresh(self) -> list[str]:
        """The parts that every solve derives anew, such as a momentum."""
        return [name for name in self.derived if name not in self.carried]

    def completed(self, start: Mapping[str, Vector]) -> Any:
        """Return the whole state, given the parts that a user starts."""
        return _state([self._part(name, start) for name in self.state])

    def problem(
        self, parameters: Polyhedron, start: Any, measure: Any, iterations: int | None
    ) -> VerificationProblem:
        """Check the arguments that all algorithms share, and make the problem."""
        check_state(self.name, self.state)
        kept = tuple(each for each in self.theorems if each.allows_schedules)
        if self.length < math.inf and (kept != self.theorems or self.scheme):
            bare = replace(self, theorems=kept, scheme=None)
            return bare.problem(parameters, start, measure, iterations)
        sizes = {name: size for name, size in self.state.items() if name not in self.afresh}
        given = checked_start(start, sizes, parameters.size, optional=self.carried)
        if given.keys() & self.derived.keys():
            return self._starting_all(given).problem(parameters, given, measure, iterations)
        kkt = self.residual
        crossing_notes: list[str] = []
        if self.rows is not None:
            kkt, crossing_notes = with_crossing(kkt, self.rows, parameters)
        measure = checked_measure(measure, self.family)
        if self.derived and not all(isinstance(part, np.ndarray) for part in given.values()):
            first = _state([given.get(name, np.zeros(size)) for name, size in self.state.items()])
            step, kkt = self._deriving_at_first(kkt)
        else:
            first = self.completed(given)
            step = self.step
        residual, measure_notes = measured(measure, kkt, self.family)
        if not crossing_notes:
            residual = majorised(measure, residual, kkt, self.family, self.loose)
        family_notes = self.family.notes if isinstance(self.family, QP) else ()
        problem = VerificationProblem(
            step,
            parameters,
            first,
            residual,
            iterations=iterations,
            norm=2 if measure == "kkt_2norm" else np.inf,
            parameter_names=self.family.parameter_names,
            notes=(*family_notes, *self.notes, *crossing_notes, *measure_notes),
        )
        self.require_iterations(problem.iterations or 1)
        settings = MappingProxyType({**self.settings, "measure": measure})
        origin = Recipe(
            self.family, self.name, settings, tuple(self.state), method=self, start=given
        )
        object.__setattr__(problem, "_origin", origin)
        return problem

    def _part(self, name: str, start: Mapping[str, Vector]) -> Vector:
        return self.derived[name](start) if name in self.derived else start[name]

    def _starting_all(self, given: Mapping[str, Any]) -> Method:
        """Return the method in which the given parts are no longer derived."""

        def start_at(z: Vector, y: Vector, x: Vector) -> tuple[Vector, ...]:
            start = dict(zip(self.started, self.start_at(z, y, x), strict=True))
            return tuple(self._part(name, start) for name in given)

        derived = {name: rule for name, rule in self.derived.items() if name not in given}
        return replace(self, derived=derived, start_at=start_at)

    def _deriving_at_first(self, residual: Residual) -> tuple[Callable[..., Any], Residual]:
        """Fill in the derived parts at `k = 0`: a set given twice would be two free points."""

        def filled(state: Any, k: int) -> Any:
            return state if k else self.completed(dict(zip(self.state, state, strict=True)))

        return (
            lambda state, x, k: self.step(filled(state, k), x, k),
            lambda new, old, x, k: residual(new, filled(old, k), x, k),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe(Origin):
    """An origin with all that it takes to make the problem again."""

    method: Method
    start: Mapping[str, Any]


def method_of(problem: Any) -> Method | None:
    """Return the built-in algorithm that made a problem, if one did."""
    origin = getattr(problem, "_origin", None)
    return origin.method if isinstance(origin, Recipe) else None


def setting_names(constructor: Constructor) -> tuple[str, ...]:
    """Return the keyword arguments that are an algorithm's own, the main one first."""
    arguments = inspect.signature(constructor).parameters.values()
    names = (each.name for each in arguments if each.kind != each.VAR_KEYWORD)
    return tuple(name for name in names if name not in COMMON_ARGUMENTS)


def _state(parts: Sequence[Any]) -> Any:
    return tuple(parts) if len(parts) > 1 else parts[0]
