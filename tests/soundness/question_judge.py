"""Hold the answers that are read off brackets against a case's exact worst case."""

from dataclasses import replace

import numpy as np

import pyomo_fov as fov
from tests.soundness import oracle
from tests.soundness.cells import TooManyCells

_SECONDS = 1.5
_NOISE = 1e-11  # relative to the terms that a residual is summed from


def _ends(truth):
    noise = _NOISE * truth.size.max(axis=1)
    return truth.norms - 1e-6 * noise, truth.norms + noise


def judge_smallest(case):
    rng, (least, most) = np.random.default_rng([case.seed, 6]), _ends(case.truth)
    tolerance = float(np.clip(rng.choice([0.999, 1.001, 1.5]) * rng.choice(most), 0, 1e300))
    answer = fov.smallest_iterations(
        case.problem, tolerance, case.iterations, time_limit=_SECONDS, risk=0.3
    )
    if answer.iterations and least[answer.iterations - 1] > tolerance:
        yield f"wrong limit: K={answer.iterations} misses {tolerance}"
    if answer.stays_met_from and (least[answer.stays_met_from - 1 :] > tolerance).any():
        yield f"wrong limit: {tolerance} does not stay met from K={answer.stays_met_from}"
    if case.edge != "divergent" and (most[: answer.at_least - 1] <= tolerance).any():
        yield f"wrong limit: a K below {answer.at_least} meets {tolerance}"


def judge_resume(case):
    """Go on from a short run, and from a run on a smaller set that was then widened in place."""
    problem, (least, _) = case.problem, _ends(case.truth)
    earlier = fov.verify(problem, 1 + case.iterations // 2, gap=0.5, time_limit=_SECONDS)
    results = [fov.verify(problem, case.iterations, resume=earlier, time_limit=_SECONDS)]
    kept = [c for c in earlier if c.method != "user_rate"]
    if any(results[0][c.iteration].upper > c.upper for c in kept):
        yield "resume lost a bound"
    if problem.parameters.is_box:
        box, whole = fov.Box(problem.parameters.lower, problem.parameters.lower), problem.parameters
        narrow = replace(problem, parameters=box)
        earlier, box.upper[:] = fov.verify(narrow, 1, time_limit=_SECONDS), whole.upper
        try:
            results.append(fov.verify(narrow, 1, resume=earlier, time_limit=_SECONDS))
        except fov.ProblemError as error:
            if "different problem" not in str(error):
                raise
    for certificate in (c for result in results for c in result):
        if certificate.upper < least[certificate.iteration - 1]:
            yield f"wrong bound: {certificate} after resuming"


def judge_tuning(case):
    """The values scale the parameter, so each has an exact worst case of its own."""

    def scaled(value):
        return replace(
            case.problem, step=lambda s, x, k: case.problem.step(s, value * x, k), rate=None
        )

    values, K, box = (1.0, 0.5, -1.0), min(case.iterations, 2), case.problem.parameters
    if not np.isfinite(box.upper - box.lower).all() or case.edge == "divergent":
        return
    try:
        least, most = np.array([_ends(oracle.worst_case(scaled(v), K)) for v in values])[..., -1].T
    except TooManyCells:
        return
    tuning = fov.tune(scaled, values, K, time_limit=_SECONDS)
    if min(least[values.index(each.value)] for each in tuning.contenders) > most.min():
        yield f"wrong tuning: the best value is ruled out\n{tuning}"
    if any(each.upper < low for each, low in zip(tuning.candidates, least, strict=True)):
        yield f"wrong bound: in {tuning}"


QUESTION_WAYS = {"smallest K": judge_smallest, "resume": judge_resume, "tuning": judge_tuning}
