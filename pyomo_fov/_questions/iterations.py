"""How many iterations does it take to meet a tolerance?"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array, as_count, as_number
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._core.result import Result, rounded
from pyomo_fov._graph.problem import VerificationProblem
from pyomo_fov._questions.answers import IterationLimit
from pyomo_fov._questions.inquiry import Inquiry, only_at
from pyomo_fov._theory.later import later_bound

_FIRST_HORIZON, _LAST_HORIZON = 16, 1024


def smallest_iterations(
    problem: VerificationProblem, tolerance: float, iterations: int | None = None, **options: Any
) -> IterationLimit:
    """Find the smallest K whose residual is at most `tolerance` on the whole family.

    Args:
        iterations: The last K to examine. The default is the problem's own; without one, the
            search doubles its horizon until a K is found, up to 1024.
        options: As for `verify`. `time_limit` covers the whole call.
    """
    inquiry = Inquiry("smallest_iterations", options)
    tolerance = as_number(tolerance, "tolerance")
    last = getattr(problem, "iterations", None) if iterations is None else iterations
    limit = _LAST_HORIZON if last is None else as_count(last, "iterations", MAX_ITERATIONS)

    # Short horizons first: an early K is cheap to decide, and a time limit should not cost it.
    result, horizon = None, min(_FIRST_HORIZON, limit)
    while True:
        share = 1.0 if horizon == limit or last is None else 0.7
        found = inquiry.verify(problem, horizon, share, partial(_targets, tolerance, result))
        result = found if result is None else inquiry.merged(result, found)
        met = any(certificate.upper <= tolerance for certificate in result)
        if horizon == limit or inquiry.interrupted or (last is None and (met or inquiry.over)):
            break
        horizon = limit if met or inquiry.over else min(2 * horizon, limit)

    for_ever = False
    try:
        if result[horizon].upper <= tolerance and not inquiry.over:
            result, for_ever = _for_ever(inquiry, problem, result, tolerance)
    except KeyboardInterrupt:
        inquiry.interrupted = True
    result = inquiry.stamped(result, tolerance=tolerance)
    return IterationLimit(tolerance=tolerance, result=result, for_ever=for_ever)


def _targets(tolerance: float, known: Result | None, lower: Array) -> Array:
    """Ask for the tolerance at each K that is neither proved to meet it nor seen to miss it."""
    decided = lower > tolerance
    for k, certificate in enumerate(known.certificates[: len(lower)] if known else ()):
        decided[k] |= not certificate.lower <= tolerance < certificate.upper
    return np.where(decided, np.inf, tolerance)


def _for_ever(
    inquiry: Inquiry, problem: VerificationProblem, result: Result, tolerance: float
) -> tuple[Result, bool]:
    """Try to carry the tolerance past the last K, by the algorithm's rate."""
    last = len(result)
    try:
        bound = later_bound(problem, result, last + 1)
    except ProblemError as error:
        return _noted(result, f"Nothing is proved past K={last}: {error}"), False
    if bound > tolerance and not inquiry.over:
        # The rate holds in another norm, so the last K needs room to spare.
        needed = 0.99 * result[last].upper * tolerance / bound

        def targets(lower: Array) -> Array:
            return only_at(last, needed if lower[-1] <= needed else np.inf, lower)

        if result[last].lower <= needed:
            result = inquiry.merged(result, inquiry.verify(problem, last, 1.0, targets))
            bound = later_bound(problem, result, last + 1)
    note = f"Past K={last} the residual is at most {rounded(bound, up=True)}"
    note += "." if problem.rate is None else ", if the rate given with the problem is true."
    return _noted(result, note), bound <= tolerance


def _noted(result: Result, note: str) -> Result:
    return replace(result, notes=(*result.notes, note))
