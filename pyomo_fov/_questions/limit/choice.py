"""Choose the search for the first K within a tolerance, by what the problem measures."""

from __future__ import annotations

from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.workers.pool import Pool
from pyomo_fov._graph.recording.measured import measure_of
from pyomo_fov._graph.recording.problem import VerificationProblem
from pyomo_fov._problems.algorithms.majorants import majorant_of
from pyomo_fov._problems.algorithms.quadratic import is_quadratic
from pyomo_fov._questions.context import QuestionContext
from pyomo_fov._questions.limit.residual import ResidualSearch
from pyomo_fov._questions.limit.search import LimitSearch
from pyomo_fov._questions.limit.statistical import Statistical
from pyomo_fov._questions.optimality.majorised import MajorisedSearch
from pyomo_fov._questions.optimality.search import OptimalitySearch
from pyomo_fov._questions.warm.search import WarmSearch


def search_for(
    context: QuestionContext,
    pool: Pool,
    problem: VerificationProblem,
    tolerance: float,
    iterations: int | None,
    statistical: Statistical,
) -> LimitSearch:
    if problem.drift is None and problem.shift is not None:
        raise ProblemError("shift moves the state between solves, so it needs a drift")
    if is_quadratic(problem):
        raise ProblemError(
            "a quadratic measure is bounded one K at a time: use verify, or tune at one K. "
            'For the iterations that a built-in algorithm needs, use the measure "optimality"'
        )
    arguments = context, pool, problem, tolerance, iterations, statistical
    if measure_of(problem) is not None:
        return OptimalitySearch(*arguments)
    if problem.drift is not None:
        return WarmSearch(*arguments)
    if (majorant := majorant_of(problem)) is not None:
        return MajorisedSearch(*arguments, majorant=majorant)
    return ResidualSearch(*arguments)
