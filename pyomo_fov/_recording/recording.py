"""Record a step function: once if it does not depend on `k`, and else for each `k` as needed."""

from __future__ import annotations

import math
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import NEVER, Deadline
from pyomo_fov._core.errors import NonlinearError, ProblemError
from pyomo_fov._core.limits import MAX_DIMENSION, MAX_GRAPH_BYTES, MAX_ITERATIONS, check_limit
from pyomo_fov._graph.graph import Graph, Stage
from pyomo_fov._graph.lowering import lowered
from pyomo_fov._graph.program import Program
from pyomo_fov._graph.replay import Runs, Script
from pyomo_fov._recording.any_k import DependsOnK, Uses, any_k
from pyomo_fov._recording.inexact import checked_error, error_notes
from pyomo_fov._recording.problem import VerificationProblem, advance, parts_of
from pyomo_fov._sets.polyhedron import Polyhedron, product
from pyomo_fov._tracer.expression import Expression, concatenate, lift, record
from pyomo_fov._tracer.numpy_hooks.makers import making_traced_arrays
from pyomo_fov._tracer.refusals import ANY_COMPILED, SHARING
from pyomo_fov._tracer.tape import Tape

IMPURE = (
    "step or residual gives another answer when called again at k={k}; it must depend on its "
    "arguments alone, and treat plain arrays as it treats traced ones"
)
_NO_OBJECTS = ("dtype('O')", "unsupported data types", "object arrays", "Expression", "_Entry")
_SOON = 64  # a step that settles by this k is recorded that far at once
_SCALES = (1e-2, 1.0, 1e2, 1e5)
_ROUGHLY = 1e-3  # of the largest value; an ill-conditioned solve must pass


class Recording:
    """A problem's start, and its iterations as far as anyone has asked for them.

    Attributes:
        opening: A graph with no stages: the sets and the start.
        error: The problem's own, for each entry of the state, or None.
        steady_from: The `k` from which the step and the residual are proved never to change.
        length: If `open_ended`, how many iterations a schedule in the step turned out to have.
    """

    def __init__(self, problem: VerificationProblem, open_ended: bool = False) -> None:
        self.problem, self.opening = problem, opening_of(problem)
        self.error = checked_error(problem.error, self.opening)
        self.notes = (*problem.notes, *error_notes(self.error))
        self._open_ended, self.length = open_ended, math.inf
        self._makes_arrays = False
        self._fixed: list[Array] = []  # each state's entries that no run differs in, or NaN
        self._programs = [self._record_first()]
        if self._record(0).sharing(self._programs[0]) is not self._programs[0]:
            raise ProblemError(IMPURE.format(k=0))
        self._compared: set[tuple[str, ...]] = set()
        self._compare(self._programs[0], 0)
        self._bytes = 0
        self._lowered: dict[Program, Stage] = {}
        self.steady_from: int | None = None
        self._find_steady_step()

    @property
    def fixed_start(self) -> Array | None:
        """The start of the entries that the step needs as plain numbers, with NaN for the rest."""
        return self._fixed[0] if self._fixed else None

    def script(self, iterations: int, deadline: Deadline = NEVER) -> Script:
        """Return at least the first iterations, or as many as there is time for."""
        while len(self._programs) < min(iterations, self.length):
            if self._repeats or deadline.passed:
                break
            try:
                self._append()
            except LookupError:
                if not self._open_ended:
                    raise
                self.length = len(self._programs)
        return Script(self.opening, tuple(self._programs), self._repeats)

    def stage(self, k: int) -> Stage:
        """Return an iteration with its matrices multiplied out."""
        program = self.program(k)
        if program not in self._lowered:
            stage = lowered(program, f"step at k={k}", f"residual at k={k}")
            before = self._lowered.get(self.program(k - 1)) if k else None
            self._lowered[program] = stage.sharing(before) if before else stage
        return self._lowered[program]

    def precise_stage(self, k: int) -> Stage:
        """Return a stage whose errors are far smaller, and cover exact arithmetic only."""
        return lowered(self.program(k), f"step at k={k}", f"residual at k={k}", np.longdouble)

    def program(self, k: int) -> Program:
        while k >= len(self._programs) and not self._repeats:
            self._append()
        return self._programs[min(k, len(self._programs) - 1)]

    def graph(self, iterations: int) -> Graph:
        return replace(self.opening, stages=tuple(map(self.stage, range(iterations))))

    def is_lowered(self, iterations: int) -> bool:
        """Say whether the graph of the first iterations costs at most one more stage."""
        if self.steady_from is not None:
            iterations = min(iterations, self.steady_from + 1)
        return len(self._programs) >= iterations and (
            len(set(self._programs[:iterations]) - set(self._lowered)) <= 1
        )

    @cached_property
    def stage_size(self) -> tuple[int, int]:
        """About how many rows and columns the first stage's matrices have, without making them."""
        program = self._programs[0]
        units = sum(each.size for each in program.operations if each.kind in ("clip", "units"))
        signals = self.opening.state_signals.stop + units
        return self.opening.state_size + units + program.residual_size, signals

    @property
    def _repeats(self) -> bool:
        return self.steady_from is not None and len(self._programs) > self.steady_from

    def _find_steady_step(self) -> None:
        if self._fixed:
            return
        uses, steady = Uses(), None
        with suppress(DependsOnK, Exception):  # a fault of the step shows at a plain `k` too
            steady = self._record(any_k(uses))
        if steady is None or uses.varies or uses.least >= MAX_ITERATIONS:
            return
        if uses.least > _SOON:
            if steady.sharing(plain := self._record(uses.least)) is plain:
                self.steady_from = uses.least
            return
        with suppress(Exception):  # it may fail at a `k` that no one will ask for
            if steady.sharing(plain := self.program(uses.least)) is plain:
                self.steady_from = self._programs.index(plain)

    def _append(self) -> None:
        k, last = len(self._programs), self._programs[-1]
        program = self._record(k).sharing(last)
        if program.residual_size != last.residual_size:
            raise ProblemError(f"residual changes its size at k={k}")
        known = {id(operation.constant) for operation in last.operations}
        fresh = (each.constant for each in program.operations if id(each.constant) not in known)
        self._bytes += sum(getattr(constant, "nbytes", 0) for constant in fresh)
        check_limit(f"the size in bytes of {k + 1} iterations", self._bytes, MAX_GRAPH_BYTES)
        if program is not last:
            self._compare(program, k)
        self._programs.append(program)

    def _compare(self, program: Program, k: int) -> None:
        """Hold a new kind of program against the step on plain arrays, at small and large values.

        A run from the set may leave a clip idle, and then cannot show that the program lacks it.
        """
        opening, kinds = self.opening, tuple(each.kind for each in program.operations)
        if self.problem._origin is not None or (k > 1 and kinds in self._compared):
            return
        sizes, rng = (opening.inputs.size, opening.state_size), np.random.default_rng(k)
        draws = [scale * rng.normal(size=(sum(sizes), 1)) for scale in _SCALES]
        for draw in (*draws, *(-each for each in draws)):
            point, state = np.split(draw, sizes[:1])
            runs = Runs(Script(opening, (program,), False), point)
            if self._fixed:
                state = np.where(np.isnan(fixed := self._fixed[k][:, None]), state, fixed)
            runs.state, x = state, point[: opening.parameter_size, 0]
            with np.errstate(all="ignore"):
                try:
                    old = shaped(state[:, 0], opening.state_parts)
                    new, residual = advance(self.problem, old, x, k)
                except Exception:  # it may refuse values that no run has
                    continue
                runs.advance()
                off = np.hstack([*parts_of(new), residual]) - np.append(runs.state, runs.residual)
                size = np.max([np.abs(draw).max(), runs.largest_value, *np.abs(residual)])
                if (np.abs(off) > _ROUGHLY * np.max([size, np.abs(runs.state).max()])).any():
                    raise ProblemError(IMPURE.format(k=k))
        self._compared.add(kinds)

    def _record_first(self) -> Program:
        """If the step cannot be traced as it is, see whether one of two allowances helps."""
        try:
            return self._record(0)
        except NonlinearError:
            self._makes_arrays = True
        try:
            return self._record(0)
        except NonlinearError as error:
            refusal = error
        # Some entries of the state, such as FISTA's t, may be the same on every run.
        start = self.opening.start.dense()
        fixed = np.where(start[:, 1:].any(axis=1), np.nan, start[:, 0])
        while not np.isnan(fixed).all():
            self._fixed = [fixed]
            try:
                with np.errstate(all="ignore"):
                    first = self._record(0)
            except Exception:
                break
            lasting = np.where(np.isnan(self._fixed[1]), np.nan, fixed)
            if np.array_equal(lasting, fixed, equal_nan=True):
                if np.isnan(fixed).any():
                    return first
                break
            fixed = lasting
        raise refusal

    def _record(self, k: Any) -> Program:
        tape, opening = Tape(), self.opening
        x = record(tape, "input", (opening.parameter_size,))
        whole = record(tape, "input", (opening.state_size,))
        if self._fixed:
            is_fixed = ~np.isnan(self._fixed[k])
            whole[is_fixed] = self._fixed[k][is_fixed]
        vector, disturbed = partial(_traced_vector, tape), partial(self._disturbed, tape)
        making = making_traced_arrays(tape) if self._makes_arrays else nullcontext()
        try:
            with np.errstate(over="ignore", invalid="ignore"), making:
                old = shaped(whole, opening.state_parts)
                new, residual = advance(self.problem, old, x, k, vector, disturbed)
        except (TypeError, ValueError) as error:
            raise _explained(error) from error.__cause__
        if not residual.size:
            raise ProblemError("residual has no entries")
        places = concatenate(tape, parts_of(new)).place, lift(tape, residual).place
        if self._fixed:
            known = tape.known(places[0])
            self._fixed[k + 1 :] = [
                np.where(is_fixed & (known is not None), known if known is not None else 0, np.nan)
            ]
        return Program(tuple(tape.operations), *places)

    def _disturbed(self, tape: Tape, state: Any) -> Any:
        if self.error is None:
            return state
        whole = concatenate(tape, parts_of(state))
        if self._fixed and self.error[~np.isnan(self._fixed[0])].any():
            raise ProblemError(
                "error must be 0 for a part of the state that is the same on every run"
            )
        off = record(tape, "error", whole.shape, whole, constant=self.error[:, None])
        if self._fixed:
            off[~np.isnan(self._fixed[0])] = whole[~np.isnan(self._fixed[0])]
        return shaped(off, self.opening.state_parts)


def _explained(error: Exception) -> Exception:
    """NumPy and SciPy put errors of their own in place of ours."""
    if isinstance(error.__cause__, NonlinearError):
        return NonlinearError(
            "a traced value cannot be stored in a plain array that the step did not make. Make it "
            "in the step, with np.zeros_like(z) or np.zeros(n)"
        )
    if not isinstance(error, ProblemError) and "is read-only" in str(error):
        return NonlinearError(f"{error}: {SHARING}")
    if not isinstance(error, ProblemError) and any(text in str(error) for text in _NO_OBJECTS):
        return NonlinearError(f"a call in the step needs plain numbers ({error}). {ANY_COMPILED}")
    return error


def shaped(state: Any, sizes: tuple[int, ...] | None) -> Any:
    """Cut a state that lies end to end into the parts that the step function takes."""
    if sizes is None:
        return state
    return tuple(state[part] for part in np.split(np.arange(len(state)), np.cumsum(sizes)[:-1]))


def opening_of(problem: VerificationProblem) -> Graph:
    tape = Tape()
    x = record(tape, "input", (problem.parameters.size,))
    start = problem.start(x.copy()) if callable(problem.start) else problem.start
    sets, parts = [problem.parameters], []
    for part in parts_of(start):
        if isinstance(part, Polyhedron):
            sets.append(part)
            parts.append(record(tape, "input", (part.size,)))
        else:
            parts.append(lift(tape, part(x.copy()) if callable(part) else part, "start"))
    sizes = tuple(part.size for part in parts)
    if not sum(sizes):
        raise ProblemError("start has no entries")
    check_limit("the size of the state", sum(sizes), MAX_DIMENSION)
    whole = concatenate(tape, parts).place
    stage = lowered(Program(tuple(tape.operations), whole, whole), "start", "start")
    if stage.layers:
        raise ProblemError("start must be an affine function of x, with no relu or clip in it")
    state_parts = sizes if isinstance(start, tuple) else None
    # A checked copy, since a set can be changed in place.
    inputs = product(sets)
    inputs = Polyhedron(
        inputs.A_ub, inputs.b_ub, inputs.A_eq, inputs.b_eq, inputs.lower, inputs.upper
    )
    return Graph(inputs, problem.parameters.size, stage.state, (), state_parts, problem.norm)


def _traced_vector(tape: Tape, value: Any) -> Expression:
    return concatenate(tape, [lift(tape, value, "what step or residual returns")])
