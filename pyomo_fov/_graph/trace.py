"""Record a step function as a graph."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array, as_count
from pyomo_fov._core.deadline import NEVER, Deadline
from pyomo_fov._core.errors import NonlinearError, ProblemError
from pyomo_fov._core.limits import (
    MAX_DIMENSION,
    MAX_GRAPH_BYTES,
    MAX_ITERATIONS,
    MAX_TOTAL_ENTRIES,
    check_limit,
)
from pyomo_fov._core.sets import Polyhedron, product
from pyomo_fov._graph.expression import Expression, Tape, concatenate
from pyomo_fov._graph.graph import AffineMap, Graph, Layer, Stage
from pyomo_fov._graph.problem import VerificationProblem, advance, parts_of
from pyomo_fov._graph.simulate import simulate

_AGREEMENT = 1e3  # a plain run may differ from the graph by this many times its rounding bound
_IMPURE = (
    "step or residual gives another answer when called again at k={k}; it must depend on its "
    "arguments alone, and treat plain arrays as it treats traced ones"
)


def trace(
    problem: VerificationProblem, iterations: int, deadline: Deadline = NEVER, least: int = 1
) -> Graph:
    """Return the graph of the first iterations: fewer if time runs out, but at least `least`."""
    iterations = as_count(iterations, "iterations", MAX_ITERATIONS)
    with np.errstate(over="ignore", invalid="ignore"):  # `_as_map` names what is not finite
        inputs, start, parts = _trace_start(problem)
        _check_total(iterations, inputs.size + 2 * start.rows)
        stages = [_trace_stage(problem, parts, start.rows, 0)]
        if _sharing(_trace_stage(problem, parts, start.rows, 0), stages[0]) is not stages[0]:
            raise ProblemError(_IMPURE.format(k=0))
        _check_total(iterations, stages[0].width + stages[0].residual.rows)
        stored = _new_bytes(stages[0], None)
        while len(stages) < iterations and (len(stages) < least or not deadline.passed):
            stage = _trace_stage(problem, parts, start.rows, len(stages))
            if stage.residual.rows != stages[0].residual.rows:
                raise ProblemError(f"residual changes its size at k={len(stages)}")
            stages.append(_sharing(stage, stages[-1]))
            stored += _new_bytes(stages[-1], stages[-2])
            check_limit(f"the size in bytes of {len(stages)} iterations", stored, MAX_GRAPH_BYTES)
    return Graph(inputs, problem.parameters.size, start, tuple(stages), parts)


def confirm(
    problem: VerificationProblem, graph: Graph, point: Array, deadline: Deadline = NEVER
) -> None:
    """Refuse a step function that does something else on plain arrays than its graph says."""
    x, _ = graph.split(point)
    with np.errstate(over="ignore", invalid="ignore"):
        for k, (stage, column) in enumerate(simulate(graph, point[:, None])):
            signals = column[:, 0]
            if deadline.passed or not np.isfinite(signals).all():
                return
            old = _shaped(signals[graph.state_signals], graph.state_parts)
            new, residual = advance(problem, old, x, k)
            plain = np.hstack([*parts_of(new), residual])
            traced = np.concatenate([stage.state(signals), stage.residual(signals)])
            if (np.abs(plain - traced) > _AGREEMENT * stage_rounding(stage, signals)).any():
                raise ProblemError(_IMPURE.format(k=k))


def stage_rounding(stage: Stage, signals: Array) -> Array:
    """Bound the rounding in one stage's new state and residual."""
    magnitudes, errors = np.abs(signals), np.zeros_like(signals)

    def error_of(affine: AffineMap) -> Array:
        return affine.noise(magnitudes) + affine.absolute(errors)

    for layer in stage.layers:
        errors[layer.outputs] = layer.function.steepest * error_of(layer.argument)
    return np.concatenate([error_of(stage.state), error_of(stage.residual)])


def _check_total(iterations: int, entries: int) -> None:
    check_limit("iterations times the problem's size", iterations * entries, MAX_TOTAL_ENTRIES)


def _trace_start(
    problem: VerificationProblem,
) -> tuple[Polyhedron, AffineMap, tuple[int, ...] | None]:
    tape = Tape()
    x = tape.signals(problem.parameters.size)
    start = problem.start(x.copy()) if callable(problem.start) else problem.start
    sets, parts = [problem.parameters], []
    for part in parts_of(start):
        if isinstance(part, Polyhedron):
            sets.append(part)
            parts.append(tape.signals(part.size))
        else:
            parts.append(tape.lift(part(x.copy()) if callable(part) else part, "start"))
    if tape.layers:
        raise ProblemError("start must be an affine function of x, with no relu or clip in it")
    sizes = tuple(part.size for part in parts)
    if not sum(sizes):
        raise ProblemError("start has no entries")
    check_limit("the size of the state", sum(sizes), MAX_DIMENSION)
    affine = _as_map(concatenate(tape, parts), tape.width, "start")
    return product(sets), affine, sizes if isinstance(start, tuple) else None


def _trace_stage(
    problem: VerificationProblem, sizes: tuple[int, ...] | None, state_size: int, k: int
) -> Stage:
    tape = Tape()
    x = tape.signals(problem.parameters.size)
    old = _shaped(tape.signals(state_size), sizes)
    try:
        new, residual = advance(problem, old, x, k, partial(_traced_vector, tape))
    except ValueError as error:
        if not isinstance(error.__cause__, NonlinearError):  # NumPy wraps ours in one of its own
            raise
        raise NonlinearError(
            "a traced value cannot be stored in an array of floats, as in w[i] = z[j]; "
            "build the vector with fov.stack"
        ) from error
    if not residual.size:
        raise ProblemError("residual has no entries")
    return Stage(
        tuple(
            Layer(_as_map(argument, width, f"step at k={k}"), function)
            for argument, function, width in tape.layers
        ),
        _as_map(concatenate(tape, parts_of(new)), tape.width, f"step at k={k}"),
        _as_map(residual, tape.width, f"residual at k={k}"),
    )


def _traced_vector(tape: Tape, value: Any) -> Expression:
    return concatenate(tape, [tape.lift(value, "what step or residual returns")])


def _shaped(state: Any, sizes: tuple[int, ...] | None) -> Any:
    if sizes is None:
        return state
    return tuple(state[part] for part in np.split(np.arange(len(state)), np.cumsum(sizes)[:-1]))


def _as_map(expression: Expression, width: int, field: str) -> AffineMap:
    matrix, error = expression.widened(width)
    if not (np.isfinite(matrix).all() and np.isfinite(error).all()):
        raise ProblemError(f"{field} has a coefficient that is infinite or NaN")
    return AffineMap(matrix, error)


def _sharing(stage: Stage, last: Stage) -> Stage:
    """Reuse whatever equals the last stage's, so that a long run takes little memory."""
    layers = list(stage.layers)
    for j, (layer, twin) in enumerate(zip(stage.layers, last.layers, strict=False)):
        function = twin.function if layer.function.same_as(twin.function) else layer.function
        argument = twin.argument if layer.argument.same_as(twin.argument) else layer.argument
        unchanged = function is twin.function and argument is twin.argument
        layers[j] = twin if unchanged else Layer(argument, function)
    state = last.state if stage.state.same_as(last.state) else stage.state
    residual = last.residual if stage.residual.same_as(last.residual) else stage.residual
    if tuple(layers) == last.layers and state is last.state and residual is last.residual:
        return last
    return Stage(tuple(layers), state, residual)


def _new_bytes(stage: Stage, last: Stage | None) -> int:
    return sum(affine.nbytes for affine in set(_maps(stage)) - set(_maps(last) if last else ()))


def _maps(stage: Stage) -> Iterator[AffineMap]:
    yield from (layer.argument for layer in stage.layers)
    yield from (stage.state, stage.residual)
