"""How many iterations does a measure take that a part of the KKT residual is never less than?"""

from __future__ import annotations

from functools import cached_property
from typing import Any

from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.workers.loop import run_job
from pyomo_fov._core.workers.turns import Turns
from pyomo_fov._graph.recording.problem import VerificationProblem
from pyomo_fov._questions.limit.search import SECONDS_TO_OPEN, LimitSearch
from pyomo_fov._questions.limit.unrolling import Unrolling
from pyomo_fov._questions.optimality.by_residual import InnerSearch

_WORTH_REMARKS = 5  # times the needed K
_SOON_UNROLLED = 64  # the needed K times the free inputs; one turn then tends to settle it


class MajorisedSearch(LimitSearch):
    """Runs and unrolled brackets are of the measure itself. The rates come from its majorant."""

    def __init__(self, *arguments: Any, majorant: VerificationProblem) -> None:
        super().__init__(*arguments)
        self._majorant = majorant

    @cached_property
    def _inner(self) -> InnerSearch:
        return InnerSearch(self.context, self.pool, self._majorant, self.tolerance, self.given)

    @cached_property
    def _unrolling(self) -> Unrolling:
        return Unrolling(self, is_last_resort=False)

    def provers(self) -> list[Turns]:
        inner = Turns(self._wants_inner, self._improve, self.bracket, lambda: True)
        is_short = self.needed * self.domain.free_count <= _SOON_UNROLLED
        return [self._unrolling, inner] if is_short else [inner, self._unrolling]

    def first_proof(self, deadline: Deadline) -> float:
        self._inner.first_proof(deadline)
        self._collect()
        return self.proved

    def _open_the_proof(self, deadline: Deadline) -> None:
        unhurried = deadline.unhurried(SECONDS_TO_OPEN)
        try:
            self._inner.open(deadline.share(0.8))
        finally:
            self._collect()
        self._unrolling.first_pass(unhurried.share(0.4))

    def _wants_inner(self) -> bool:
        may_gain = self._inner.needed < min(self.proved, self.last + 1)
        return may_gain and self.is_open and self._inner.can_improve

    def _improve(self, deadline: Deadline) -> None:
        try:
            run_job(self._inner, deadline, until=lambda: not self._wants_inner())
        finally:
            self._collect()

    def _collect(self) -> None:
        self.prove(*self._inner.ledger.proved.as_claims(), source="majorant")

    def _remarks(self) -> list[str]:
        remarks = self.scale_remarks() + self._settling_remarks() + self._remarks_on_the_question()
        if self.proved > _WORTH_REMARKS * self.needed and self.needed <= self.last:
            remarks += self._inner.obstacles("KKT" if self.problem._origin else "linear")
        return remarks
