"""The guarantee that every built-in algorithm has: prove a weighted KKT residual, and map that.

A `Weighting` turns any bound on that residual into one on the measure against the optimum. So each
claim of a search on the residual gives a claim on the measure, which rests on the same method.
"""

from __future__ import annotations

from collections.abc import Callable

from pyomo_fov._core.assumptions import Assumption
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.workers.pool import Pool
from pyomo_fov._graph.recording.problem import VerificationProblem
from pyomo_fov._questions.context import QuestionContext
from pyomo_fov._questions.limit.residual import ResidualSearch
from pyomo_fov._questions.limit.statistical import Statistical
from pyomo_fov._questions.optimality.apart import distance_weighting
from pyomo_fov._questions.optimality.defects import Defects, NoBound, Weighting
from pyomo_fov._questions.optimality.excess import excess_weighting
from pyomo_fov._questions.optimality.guarantee import GuaranteeRequest
from pyomo_fov._questions.optimality.mapped import Mapped, largest_within
from pyomo_fov._rates.claims import Claim
from pyomo_fov._search.ledger.goal import DecideEach, only_at

_GAP = 0.5  # on the residual; the map to the measure loses more than this
_SEARCH_ROUNDS = 6  # the residual's own needed K only tells the proof what to aim at


class ByResidual:
    """A `Guarantee`. It has a search of its own, for the K that the weighted residual takes."""

    def __init__(self, request: GuaranteeRequest, report: Callable[[], None]) -> None:
        self._request = request
        self._report = report
        self._obstacle = ""
        self._is_done = False
        self._weighting: Weighting | None = None
        self.search: InnerSearch | None = None

    @property
    def claims(self) -> list[Claim]:
        if self.search is None or self._weighting is None:
            return []
        claims = self.search.ledger.proved.as_claims()
        return [Claim(Mapped(each.bound, self._weighting), each.method) for each in claims]

    @property
    def premises(self) -> Assumption:
        """What the claims rest on, besides their methods."""
        return self.search.ledger.premises if self.search else Assumption.NONE

    @property
    def can_improve(self) -> bool:
        if self.search is None or self._is_done:
            return not self._is_done
        return self.search.needed < self._request.proved() and self.search.can_improve

    def first_proof(self, pool: Pool, deadline: Deadline) -> None:
        """Get the claims that follow from the rate alone."""
        if search := self._prepared(pool, deadline.share(0.5)):
            search.first_proof(deadline)

    def open(self, pool: Pool, deadline: Deadline) -> None:
        if search := self._prepared(pool, deadline.share(0.3)):
            search.open(deadline)

    def improve(self, pool: Pool, deadline: Deadline) -> None:
        """Take one turn, or open again if the time was too short for that."""
        if self.search is None:
            self.open(pool, deadline)
        else:
            self.search.take_a_turn(deadline)

    def narrow(self, count: int, last_only: bool) -> None:
        """Narrow the bounds on the first K, or only decide the last."""
        if self.search is not None:
            self.search.narrow(count, last_only)

    def obstacle(self) -> list[str]:
        """Say why the measure does not follow from the residual, if it does not."""
        return [f"The KKT residual proves nothing: {self._obstacle}."] if self._obstacle else []

    def remarks(self) -> list[str]:
        return self.obstacle() if self.search is None else self.search.obstacles()

    def _prepared(self, pool: Pool, deadline: Deadline) -> InnerSearch | None:
        request = self._request
        if self.search is not None or self._is_done:
            return self.search
        weigh = excess_weighting if request.variables is None else distance_weighting
        try:
            defects = Defects(request)
            weighting = weigh(request, defects, deadline)
            enough = largest_within(weighting, request.tolerance)
            if not enough:
                raise NoBound("the rounding of the data alone could exceed the tolerance")
        except NoBound as reason:
            self._obstacle = str(reason)
            self._is_done = not deadline.passed
            if deadline.passed:
                self._obstacle = "the time was too short to bound the multipliers"
            return None
        self._obstacle = ""
        self._weighting = weighting
        problem = weighting.problem(defects)
        self.search = InnerSearch(request.context, pool, problem, enough, request.last)
        if request.context.on_progress is not None:
            self.search.reporter.on_progress = lambda _: self._report()
        return self.search


class InnerSearch(ResidualSearch):
    """The search on a residual that another measure's proof goes through."""

    def __init__(
        self,
        context: QuestionContext,
        pool: Pool,
        problem: VerificationProblem,
        tolerance: float,
        iterations: int | None,
    ) -> None:
        unsampled = Statistical(0.5, 0.5, "uniform")
        super().__init__(context.aside(), pool, problem, tolerance, iterations, unsampled)
        self.slow_runs.most_rounds = _SEARCH_ROUNDS

    def narrow(self, count: int, last_only: bool) -> None:
        context = self.context
        goal = DecideEach(only_at(count, self.tolerance, count)) if last_only else None
        gap = max(context.gap, _GAP)
        self.ledger.absorb(context.verify(self.problem, count, 1.0, goal, gap=gap))

    def obstacles(self, kind: str = "KKT") -> list[str]:
        remarks = []
        if self.needed > 1:
            remarks.append(
                f"The proof goes through a {kind} residual that is small enough to imply the "
                f"tolerance, and that takes at least {self.needed:,} iterations."
            )
        if self.is_unprovable and not self.is_futile:
            cause = "Rounding" if self.recording.error is None else "The errors"
            return [f"{cause} can keep the {kind} residual too large to imply the tolerance."]
        if self.proved > 2 * self.needed:
            remarks += self.why_no_better()
        return remarks
