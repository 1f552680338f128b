"""Test the three numbers of an answer with runs that had no part in it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._core.outlook import Likely
from pyomo_fov._core.result import is_tracking
from pyomo_fov._graph.replay import Runs
from pyomo_fov._ledger.reached import Reached
from pyomo_fov._programs.extent import domain_of
from pyomo_fov._questions.limit.answer import IterationLimit, outlook_of
from pyomo_fov._recording.problem import VerificationProblem
from pyomo_fov._recording.recording import Recording
from pyomo_fov._sets.domain import Domain
from pyomo_fov._witnesses.slowest import SlowestSearch
from pyomo_fov._workers.pool import Pool

_SECONDS = 10.0  # for each of the two searches
_IDLE_ROUNDS = 8
_SAMPLES, _BATCH = 4_000, 250
_BEYOND_DOUBT = 1e-9  # the chance of so many misses, if the statement is true
_ROUNDING = 1e-7  # relative; a run and a bound round differently


def answer_faults(problem: VerificationProblem, answer: IterationLimit, seed: int) -> Iterator[str]:
    """The needed K rests on the witnesses alone, which the audit replays."""
    recording = Recording(problem, open_ended=True)
    yield from claim_faults(recording, domain_of(problem, recording.opening), answer, seed)


def slowest_runs(
    recording: Recording, domain: Domain, tolerance: float, last: int | None, seed: int
) -> Reached:
    reached, last = Reached(), min(last or MAX_ITERATIONS, MAX_ITERATIONS)
    search = SlowestSearch(recording, domain, reached, tolerance, last, seed)
    with Pool(1, None, None) as pool:
        search.run(pool, Deadline(_SECONDS), lambda: search.idle >= _IDLE_ROUNDS)
    return reached


def claim_faults(
    recording: Recording, domain: Domain, answer: IterationLimit, seed: int
) -> Iterator[str]:
    beyond = outlook_of(answer.result).beyond
    if beyond is not None and beyond <= len(answer.result):
        yield f"K={beyond} is said to be proved, but its bracket does not show that"
    if answer.for_ever and (recording.steady_from is None or answer.stays_met_from is None):
        yield "the tolerance is said to stay met for ever, which cannot have been proved"
    if answer.iterations is not None or is_tracking(answer.result):
        yield from _proved_faults(recording, domain, answer, seed)
    if answer.likely is not None:
        yield from _likely_faults(recording, domain, answer.likely, answer.tolerance, seed)


def _proved_faults(
    recording: Recording, domain: Domain, answer: IterationLimit, seed: int
) -> Iterator[str]:
    proved = answer.iterations or 0
    last = None if answer.for_ever else max(proved, len(answer.result))
    reached = slowest_runs(recording, domain, answer.tolerance, last, seed)

    def where(k: int) -> str:
        x = reached.witnesses[k][: recording.problem.parameters.size]
        return f"{reached.lower[k]} is reached at x = {x.tolist()}"

    iterations = np.arange(1, len(reached) + 1)
    claimed = (iterations == proved) | (
        answer.for_ever & (iterations >= (answer.stays_met_from or 1))
    )
    room = _ROUNDING * answer.tolerance + answer.result.certificates[-1].floor
    for k in np.flatnonzero(claimed & (reached.lower > answer.tolerance + room))[:1]:
        yield f"K={k + 1} is said to be enough, but {where(k)}"
    for each, found in zip(answer.result, reached.lower, strict=False):
        if found > (1 + _ROUNDING) * each.upper + room:
            yield f"K={each.iteration}: upper is {each.upper}, but {where(each.iteration - 1)}"


def _likely_faults(
    recording: Recording, domain: Domain, likely: Likely, tolerance: float, seed: int
) -> Iterator[str]:
    rng, log = np.random.default_rng([seed, 3]), recording.problem.parameters._log
    points = domain.uniform(rng, _SAMPLES)
    if likely.logged:
        if log is None:  # it was passed in the call, so the problem does not have it
            return
        inside = [
            x for x in rng.permutation(log)[:_SAMPLES] if recording.problem.parameters.contains(x)
        ]
        points = points[:, : len(inside)]
        points[: log.shape[1]] = np.transpose(inside)[:, : points.shape[1]]
    deadline, count, misses = Deadline(_SECONDS), 0, 0
    script = recording.script(min(likely.iterations, MAX_ITERATIONS))
    while count < points.shape[1] and script.covered(likely.iterations) == likely.iterations:
        runs = Runs(script, points[:, count : count + _BATCH])
        while runs.k < likely.iterations and not deadline.passed:
            norms = runs.advance()
        if deadline.passed:
            break
        count, misses = count + len(norms), misses + int((~(norms <= tolerance)).sum())
    if misses and special.bdtrc(misses - 1, count, likely.risk) < _BEYOND_DOUBT:
        yield (
            f"at most a share {likely.risk:g} is said to miss the tolerance at "
            f"K={likely.iterations}, but {misses} of {count} samples do"
        )
