"""Which value of a setting needs the fewest iterations?"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from pyomo_fov._algorithms.catalogue import ALGORITHMS
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._questions.inquiry import Inquiry
from pyomo_fov._questions.limit.search import LimitSearch
from pyomo_fov._questions.limit.statistical import Statistical
from pyomo_fov._questions.tuning.answers import Candidate, Tuning
from pyomo_fov._questions.warm.search import search_for
from pyomo_fov._recording.problem import VerificationProblem

_STEP_MULTIPLES = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.9)
_FIXED_GRIDS = {"alpha": (1.0, 1.2, 1.4, 1.6, 1.8), "beta": (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)}
_HALF_DECADES = 4  # on each side
_FAR_WORSE = 8  # times the least needed K; a value that needs more is dropped there
_FEWEST = 16
_ROUNDS_WITHOUT_A_LIMIT = 3


def own_grid(problem: Any, setting: str | None) -> tuple[str, list[float]]:
    """Return the setting, by default the algorithm's main one, and values around its own."""
    if not isinstance(problem, VerificationProblem) or problem._origin is None:
        raise ProblemError("values is missing: a grid is known only for a built-in algorithm")
    setting = ALGORITHMS[problem._origin.algorithm].settings[0] if setting is None else setting
    return setting, _grid(setting, problem._origin.settings.get(setting))


def _grid(setting: str, own: Any) -> list[float]:
    if setting in _FIXED_GRIDS:
        return sorted({*_FIXED_GRIDS[setting], *([] if own is None else [own])})
    if setting not in ("rho", "sigma", "step") or not own:
        raise ProblemError(f"values is missing: no grid is known for {setting!r}")
    if setting == "step":
        return [own if each == 1 else float(f"{own * each:.3g}") for each in _STEP_MULTIPLES]
    middle = round(2 * math.log10(own))
    halves = range(middle - _HALF_DECADES, middle + _HALF_DECADES + 1)
    grid = [own if i == middle else float(f"{3 if i % 2 else 1}e{i // 2}") for i in halves]
    return [value for value in grid if value == own or setting != "rho" or 1e-6 <= value <= 1e6]


def by_iterations(
    inquiry: Inquiry,
    setting: str,
    values: Sequence[Any],
    problems: Sequence[VerificationProblem],
    tolerance: float,
    iterations: int | None,
    statistical: Statistical,
) -> Tuning:
    """Get the three numbers for each value, and spend what time is left on those that may win."""
    with inquiry.pool() as pool:
        asked = tolerance, iterations, statistical
        searches = [search_for(inquiry, pool, problem, *asked) for problem in problems]
        with inquiry.interruptible():
            _compare(searches, inquiry)
        pairs = zip(values, searches, strict=True)
        candidates = [Candidate(value=value, result=each.answer().result) for value, each in pairs]
    return Tuning(setting=setting, candidates=tuple(candidates))


def _compare(searches: list[LimitSearch], inquiry: Inquiry) -> None:
    # From the middle outwards, so that a hopeless value is known to be one early.
    order = sorted(searches, key=lambda each: abs(2 * searches.index(each) + 1 - len(searches)))
    least = math.inf
    for search, deadline in _shares(order, inquiry.deadline.share(0.35)):
        search.give_up_past(_FAR_WORSE * max(least, _FEWEST))
        search.open(deadline)
        least = min(least, search.needed)
    for search, deadline in _shares(_contenders(searches), inquiry.deadline.share(0.35)):
        search.sample(deadline)

    busy, rounds = set(searches), math.inf if inquiry.time_limit else _ROUNDS_WITHOUT_A_LIMIT
    while rounds and (chosen := [each for each in _contenders(searches) if each in busy]):
        for search, deadline in _shares(chosen, inquiry.deadline):
            if not search.improve(deadline) and (inquiry.over or not deadline.passed):
                busy.remove(search)
        rounds -= 1
    for search, deadline in _shares([each for each in order if not each.gave_up], inquiry.deadline):
        search.sample(deadline)


def _contenders(searches: list[LimitSearch]) -> list[LimitSearch]:
    """Return those that may still win, the most promising first."""
    ranked = sorted(searches, key=lambda each: each.needed)
    bar = min(_FAR_WORSE * ranked[0].needed, *(each.proved for each in searches))
    return [each for each in ranked if each.needed <= bar and not each.gave_up]


def _shares(
    searches: list[LimitSearch], deadline: Deadline
) -> Iterator[tuple[LimitSearch, Deadline]]:
    """Give each an equal share of the time that is left when its turn comes."""
    for done, search in enumerate(searches):
        yield search, deadline.share(1 / (len(searches) - done))
