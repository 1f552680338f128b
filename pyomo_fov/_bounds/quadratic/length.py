"""Bound the 2-norm of something that is read off the last stage, on the whole set."""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._bounds.quadratic.builder import relax
from pyomo_fov._bounds.quadratic.clips import count_clips
from pyomo_fov._bounds.quadratic.relaxation import Objective
from pyomo_fov._bounds.sweep import free_inputs
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.margins import rounded_up
from pyomo_fov._graph.graph import AffineMap, Graph

_MOST_CLIPS = 1_500
_SECONDS_PER_CLIP_SQUARED = 6e-6
_ROUNDS = 8
# A tail's K goes with the logarithm of the length, so a few percent of it are not worth a round.
_STEADY = 0.08
_CLOSE = 1.1


def affordable_stages(graph: Graph, enclosure: Enclosure, seconds: float) -> int:
    """Return through how many stages the multipliers can be found in about this time."""
    most = min(_MOST_CLIPS, (seconds / _SECONDS_PER_CLIP_SQUARED) ** 0.5)
    return int((graph.inputs.size + count_clips(graph, enclosure.units) <= most).sum())


def largest_length(
    graph: Graph, enclosure: Enclosure, reading: AffineMap, deadline: Deadline
) -> float:
    """Bound the length of `reading` by a Lagrangian bound on its square, or return infinity."""
    # Numba is slow to import.
    from pyomo_fov._bounds.quadratic.preconditioned import PreconditionedSearch

    with np.errstate(all="ignore"):
        free = free_inputs(enclosure)
        relaxation = relax(graph, enclosure.inputs, free, enclosure.units, reading)
        objective = Objective.squares(relaxation.reading)
        scale = objective.size_on(relaxation.samples)
        if not (relaxation.is_finite and 0 < scale < np.inf):
            return np.inf
        search = PreconditionedSearch(relaxation, objective, scale, None)
        for _ in range(_ROUNDS):
            before = search.estimate
            square = search.bound(0.0, np.inf, 1, deadline).bound
            has_converged = abs(before - search.estimate) < _STEADY * search.estimate
            if (has_converged and square < _CLOSE * search.estimate) or deadline.passed:
                break
    return float(rounded_up(np.sqrt(max(square, 0.0)), 2))
