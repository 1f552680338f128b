"""Unroll a recording into a graph, and hold that graph against the step function."""

from __future__ import annotations

import math

import numpy as np

from pyomo_fov._core.arrays import Array, as_count
from pyomo_fov._core.deadline import NEVER, Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_GRAPH_BYTES, MAX_ITERATIONS, MAX_TOTAL_ENTRIES, check_limit
from pyomo_fov._graph.graph import AffineMap, Graph, Stage
from pyomo_fov._graph.inexact import hash_with
from pyomo_fov._graph.piecewise import along
from pyomo_fov._graph.problem import VerificationProblem, advance, parts_of
from pyomo_fov._graph.recording import IMPURE, Recording, shaped
from pyomo_fov._graph.replay import Runs
from pyomo_fov._graph.simulate import simulate

_AGREEMENT = 1e3  # a plain run may differ from the graph by this many times its rounding bound
_COARSELY = 1e-6  # of the largest value so far
_SMALL_STAGE = 1_000_000  # entries


def trace(problem: VerificationProblem, iterations: int) -> Graph:
    """Return the graph of all the first iterations, or say that it is too large."""
    iterations = as_count(iterations, "iterations", MAX_ITERATIONS)
    recording = Recording(problem)
    check_limit(
        "iterations times the problem's size", iterations * _entries(recording), MAX_TOTAL_ENTRIES
    )
    graph = unrolled(recording, iterations)
    if graph.iterations < iterations:
        raise ProblemError(
            f"the size in bytes of {graph.iterations + 1} iterations is above the limit of "
            f"{MAX_GRAPH_BYTES:,}"
        )
    return graph


def unrolled(
    recording: Recording,
    iterations: int,
    deadline: Deadline = NEVER,
    most_entries: float = MAX_TOTAL_ENTRIES,
) -> Graph:
    """Return the graph of as many of the first iterations as time and memory allow; at least 1."""
    iterations = int(min(iterations, most_entries / _entries(recording)))
    count, maps = 1, set(recording.stage(0).maps)
    stored = sum(affine.nbytes for affine in maps)
    while count < iterations:
        if recording.steady_from is not None and count > recording.steady_from:
            return recording.graph(iterations)
        if deadline.passed:
            break
        fresh = set(recording.stage(count).maps) - maps
        maps |= fresh
        stored += sum(affine.nbytes for affine in fresh)
        if stored > MAX_GRAPH_BYTES:
            break
        count += 1
    return recording.graph(count)


def problem_hash(recording: Recording, iterations: int) -> str:
    """Identify the sets, the start and the first iterations.

    The hash of a file's data is best, as the last bits of a graph differ between machines. That of
    the graph does not depend on how the step is spelt. That of the programs is always cheap.
    """
    if of_file := _file_hash(recording):
        return hash_with(recording.error, of_file)
    if math.prod(recording.stage_size) <= _SMALL_STAGE and recording.is_lowered(iterations):
        return hash_with(recording.error, recording.graph(iterations).fingerprint())
    return recording.script(iterations).fingerprint(iterations)


def has_hash(recording: Recording, iterations: int, claimed: str) -> bool:
    """Say whether a result with this hash is for this problem."""
    if of_file := _file_hash(recording):
        return hash_with(recording.error, of_file) == claimed
    if recording.script(iterations).fingerprint(iterations) == claimed:
        return True
    graph = unrolled(recording, iterations, most_entries=math.inf)
    return hash_with(recording.error, graph.fingerprint()) == claimed


def _file_hash(recording: Recording) -> str | None:
    """It stands for the problem only while no one has changed its sets or its start in place."""
    hashes = recording.problem._file_hashes
    return hashes.get(recording.opening.fingerprint()) if hashes else None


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
            old = shaped(signals[graph.state_signals], graph.state_parts)
            new, residual = advance(problem, old, x, k)
            plain = np.hstack([*parts_of(new), residual])
            traced = np.concatenate([stage.state(signals), stage.residual(signals)])
            if (np.abs(plain - traced) > _AGREEMENT * stage_rounding(stage, signals)).any():
                raise ProblemError(IMPURE.format(k=k))


def confirm_replay(recording: Recording, point: Array, iterations: int, deadline: Deadline) -> None:
    """As `confirm`, but against the programs. It is coarser, and takes no matrices."""
    script, (x, _) = recording.script(iterations, deadline), recording.opening.split(point)
    runs, size = Runs(script, point[:, None]), np.abs(point).max()
    with np.errstate(over="ignore", invalid="ignore"):
        while runs.k < script.covered(iterations) and not deadline.passed:
            k, old = runs.k, shaped(runs.state[:, 0], script.opening.state_parts)
            runs.advance()
            replayed = np.append(runs.state, runs.residual)
            if not np.isfinite(size := np.max([size, runs.largest_value, *np.abs(replayed)])):
                return
            new, residual = advance(recording.problem, old, x, k)
            if (np.abs(np.hstack([*parts_of(new), residual]) - replayed) > _COARSELY * size).any():
                raise ProblemError(IMPURE.format(k=k))


def stage_rounding(stage: Stage, signals: Array, roundings: float = 1.0) -> Array:
    """Bound the rounding in one stage's new state and residual."""
    magnitudes, errors = np.abs(signals), np.zeros_like(signals)

    def error_of(affine: AffineMap) -> Array:
        return affine.noise(magnitudes, roundings) + affine.absolute(errors)

    for layer in stage.layers:
        errors[layer.outputs] = along(layer.function.steepest, signals) * error_of(layer.argument)
    return np.concatenate([error_of(stage.state), error_of(stage.residual)])


def _entries(recording: Recording) -> int:
    """Count what the bounds store for each iteration."""
    inputs = recording.opening.inputs.size + 2 * recording.opening.state_size
    return max(inputs, recording.stage_size[1] + recording.program(0).residual_size)
