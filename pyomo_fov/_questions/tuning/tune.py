"""Which value of a setting has the best worst case?"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pyomo_fov._algorithms.catalogue import rebuild
from pyomo_fov._core.arrays import Array, as_number
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.result import Result
from pyomo_fov._questions.inquiry import Inquiry, on_chosen_solvers, only_at
from pyomo_fov._questions.limit.statistical import Statistical
from pyomo_fov._questions.tuning.answers import Candidate, Tuning
from pyomo_fov._questions.tuning.fewest_iterations import by_iterations, own_grid
from pyomo_fov._questions.warm.search import with_drift
from pyomo_fov._recording.problem import VerificationProblem
from pyomo_fov._verify.preparation import one_thread
from pyomo_fov._witnesses.precision import with_error


@on_chosen_solvers
def tune(
    problem: VerificationProblem | Callable[[Any], VerificationProblem],
    values: Iterable[Any] | None = None,
    iterations: int | None = None,
    *,
    setting: str | None = None,
    tolerance: float | None = None,
    risk: float = 0.001,
    confidence: float = 0.999,
    samples: Any = None,
    drift: Any = None,
    shift: Any = None,
    error: Any = None,
    **options: Any,
) -> Tuning:
    """Compare values of a setting by their worst-case residual after `iterations` iterations.

    With a `tolerance`, compare them by the needed, likely and proved K of `smallest_iterations`.

    A value gets no more work once a witness puts it above another value's proved bound.

    Args:
        problem: One made by a built-in algorithm, or a function from a value to a problem.
        values: For a built-in algorithm, the default is a grid around the problem's own value.
        risk, confidence, samples, drift, shift: With a tolerance, as for `smallest_iterations`.
        setting: The built-in algorithm's setting to vary, such as `"rho"`; for a function, a label.
        error, options: As for `verify`. `time_limit` covers the whole call.
    """
    inquiry = Inquiry("tune", options)
    if values is None:
        setting, values = own_grid(problem, setting)
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise ProblemError("values must be a list of at least one value")
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    problems = [with_error(_problem_for(problem, setting, value), error) for value in values]
    if tolerance is None and (drift is not None or shift is not None):
        raise ProblemError("drift and shift need the tolerance that each solve ends within")
    if tolerance is not None:
        problems = [with_drift(each, drift, shift) for each in problems]
        asked = (
            as_number(tolerance, "tolerance"),
            iterations,
            Statistical.checked(risk, confidence, samples),
        )
        with one_thread():
            return by_iterations(inquiry, setting or "value", values, problems, *asked)
    if iterations is None and len({each.iterations for each in problems}) > 1:
        raise ProblemError(
            "the problems differ in their iterations; say which K to compare them at"
        )
    results = [
        inquiry.glance(each, iterations, 0.5 / (len(problems) - i))
        for i, each in enumerate(problems)
    ]
    last = len(results[0])

    def bar() -> float:
        return min(result[last].upper for result in results)

    def wanted(i: int) -> bool:
        certificate, overflows = results[i][last], "overflow_at" in results[i].statistics
        return not (certificate.closed or overflows) and certificate.lower <= bar()

    def refine(i: int, share: float) -> Result:
        known, best = results[i][last].lower, bar()

        def targets(lower: Array) -> Array:
            reached = max(known, lower[-1])
            return only_at(last, (1 + inquiry.gap) * reached if reached <= best else np.inf, lower)

        results[i] = inquiry.merged(results[i], inquiry.verify(problems[i], last, share, targets))
        return results[i]

    # The favourite goes first, since its bound is the one that rules out the others.
    order = sorted(range(len(results)), key=lambda i: results[i][last].lower)
    inquiry.take_turns(order, wanted, refine)
    candidates = (
        Candidate(value=value, result=inquiry.stamped(result))
        for value, result in zip(values, results, strict=True)
    )
    return Tuning(setting=setting or "value", candidates=tuple(candidates))


def _problem_for(problem: Any, setting: str | None, value: Any) -> VerificationProblem:
    if isinstance(problem, VerificationProblem):
        if problem._origin is None or not isinstance(setting, str):
            raise ProblemError(
                'tune needs a built-in algorithm with a setting such as setting="rho", '
                "or a function from a value to a problem"
            )
        return rebuild(problem, **{setting: value})
    made = problem(value) if callable(problem) else None
    if not isinstance(made, VerificationProblem):
        raise ProblemError("tune needs a VerificationProblem, or a function that returns one")
    return made
