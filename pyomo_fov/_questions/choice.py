"""Which value of a setting needs the fewest iterations?"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from pyomo_fov._algorithms.catalogue import ALGORITHMS
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._graph.problem import VerificationProblem
from pyomo_fov._questions.answers import Candidate, Tuning
from pyomo_fov._questions.inquiry import Inquiry
from pyomo_fov._questions.limit_search import LimitSearch
from pyomo_fov._questions.statistical import Statistical

_STEP_MULTIPLES = (0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.9)
_FIXED_GRIDS = {"alpha": (1.0, 1.2, 1.4, 1.6, 1.8), "beta": (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)}
_HALF_DECADES = 4  # on each side
_FAR_WORSE = 8  # times the least needed K; a value that needs more is dropped there
_TURNS_WITHOUT_A_LIMIT = 3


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
    searches = [LimitSearch(inquiry, each, tolerance, iterations, statistical) for each in problems]
    # From the middle outwards, so that a hopeless value is known to be one early.
    order = sorted(searches, key=lambda each: abs(2 * searches.index(each) + 1 - len(searches)))

    def share_out(
        work: Callable[[LimitSearch, Any], Any], chosen: list[LimitSearch], share: float
    ) -> None:
        deadline = inquiry.deadline.share(share)
        for done, search in enumerate(chosen):
            work(search, deadline.share(1 / (len(chosen) - done)))

    def contenders() -> list[LimitSearch]:
        bar = min(
            min(each.proved for each in searches),
            _FAR_WORSE * min(each.needed for each in searches),
        )
        return sorted(
            (each for each in searches if each.needed <= bar), key=lambda each: each.needed
        )

    with inquiry.interruptible(), inquiry.pool() as pool:
        opened: list[LimitSearch] = []

        def open_one(search: LimitSearch, deadline: Any) -> None:
            search.give_up_past(
                _FAR_WORSE * min((each.needed for each in opened), default=math.inf)
            )
            search.open(pool, deadline)
            opened.append(search)

        share_out(open_one, order, 0.35)
        share_out(lambda search, deadline: search.sample(pool, deadline), contenders(), 0.35)
        busy, turns = (
            list(searches),
            _TURNS_WITHOUT_A_LIMIT if inquiry.time_limit is None else math.inf,
        )
        while (
            turns
            and not inquiry.over
            and (chosen := [each for each in contenders() if each in busy])
        ):
            share_out(
                lambda search, deadline: search.improve(pool, deadline, 1) or busy.remove(search),
                chosen,
                1.0,
            )
            turns -= 1
        share_out(
            lambda search, deadline: search.sample(pool, deadline),
            [each for each in searches if not each.gave_up],
            1.0,
        )
    pairs = zip(values, searches, strict=True)
    candidates = (Candidate(value=value, result=each.answer().result) for value, each in pairs)
    return Tuning(setting=setting, candidates=tuple(candidates))
