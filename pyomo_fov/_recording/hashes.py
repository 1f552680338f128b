"""Identify a problem, so that a result can be matched with it."""

from __future__ import annotations

import math

from pyomo_fov._recording.inexact import hash_with
from pyomo_fov._recording.recording import Recording
from pyomo_fov._recording.unrolling import unrolled

_SMALL_STAGE = 1_000_000  # entries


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
