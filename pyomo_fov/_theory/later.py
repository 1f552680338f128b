"""A bound for an iteration and all that follow it."""

from __future__ import annotations

import numpy as np

from pyomo_fov._core.arrays import as_count
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._core.result import Result
from pyomo_fov._graph.problem import VerificationProblem, problem_hash
from pyomo_fov._graph.trace import trace
from pyomo_fov._milp.domain import domain_of
from pyomo_fov._theory.contraction import NoRate, enclosed
from pyomo_fov._theory.decay import Decay
from pyomo_fov._theory.rates import contraction_of

_LEAST_STAGES = 3  # enough to see a stage repeat, if the first is special


def later_bound(problem: VerificationProblem, result: Result, iteration: int) -> float:
    """Return a bound on the residual at `iteration`, and at every later one.

    It rests on `result`, which must come from `problem`, and on the problem's `rate` if it has
    one. It allows for rounding through iteration 10,000, and holds in exact arithmetic for ever.

    Raises:
        ProblemError: No such bound is proved. The message says why.
    """
    if not isinstance(problem, VerificationProblem) or not isinstance(result, Result):
        raise ProblemError("later_bound needs a VerificationProblem and the Result of verifying it")
    iteration = as_count(iteration, "iteration", 2**63)
    uppers = np.array([c.upper for c in result if c.method != "untraced"])
    graph = trace(problem, max(len(uppers), _LEAST_STAGES))
    if result.problem_hash != problem_hash(problem, graph.first(len(uppers))):
        raise ProblemError("result is the result of a different problem")

    domain = domain_of(problem, graph)
    try:
        decay = Decay(graph, contraction_of(problem, graph, domain))
        if not decay.bounds_residual:
            raise NoRate("the residual is not a linear function of the change in the state")
    except NoRate as reason:
        raise NoRate(f"no bound is proved for later iterations: {reason}") from None

    enclosure = enclosed(graph, domain)
    enclosure.residuals[: len(uppers)].narrow(-uppers[:, None], uppers[:, None])
    norms = decay.carry(enclosure, enclosure.residuals.magnitude, MAX_ITERATIONS + 1).norms
    bound = float(norms[min(iteration - 1, MAX_ITERATIONS) :].max())
    if bound == np.inf:
        raise NoRate("no bound is proved for later iterations: rounding could outgrow the rate")
    return bound
