"""Find the needed, the likely and the proved K, and then bring needed and proved together."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_fov._core.arrays import Array, as_count
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._core.outlook import Outlook
from pyomo_fov._core.result import Result, Status, traced_count
from pyomo_fov._graph.problem import VerificationProblem
from pyomo_fov._graph.recording import Recording
from pyomo_fov._graph.trace import problem_hash
from pyomo_fov._milp.domain import domain_of
from pyomo_fov._questions.advice import dependent_limits, provable_setting
from pyomo_fov._questions.inquiry import Inquiry
from pyomo_fov._questions.limit import USEFUL, IterationLimit, answer_of, outlook_of
from pyomo_fov._questions.proof import Proof
from pyomo_fov._questions.statistical import Statistical
from pyomo_fov._search.rows import Rows
from pyomo_fov._search.run import pause_after, versions
from pyomo_fov._search.verify import certificates_to_resume
from pyomo_fov._witnesses.likely import Sampling
from pyomo_fov._witnesses.reached import run_out
from pyomo_fov._witnesses.slowest import SlowestSearch
from pyomo_fov._workers.pool import Pool

_LAST_IF_VARYING = 10_000  # each of its iterations has to be recorded
_MOST_ROWS = 20_000  # a proved K beyond this gets no bracket for each K before it
_FIRST_ROUNDS = 3
_IDLE_ROUNDS, _ROUNDS_PER_INPUT = 10, 25  # the search ends once this many have gained nothing
_FIRST_TURN, _TURN_GROWTH = 1.5, 1.5  # seconds
_LEAST_WEIGHT = 0.25
_WORTH_ADVICE = 5  # times the needed K


class LimitSearch:
    """Call `open` and `sample`, and then `improve` as often as there is time for. `answer` is always valid."""

    def __init__(
        self,
        inquiry: Inquiry,
        problem: VerificationProblem,
        tolerance: float,
        iterations: int | None,
        statistical: Statistical,
    ) -> None:
        self._inquiry, self._problem, self._tolerance = inquiry, problem, tolerance
        given = problem.iterations if iterations is None else iterations
        self._given = None if given is None else as_count(given, "iterations", MAX_ITERATIONS)
        self._from_problem = iterations is None and given is not None
        self._recording = recording = Recording(problem, open_ended=given is None)
        self._domain = domain = domain_of(problem, recording.opening)
        self.last = self._given or (
            _LAST_IF_VARYING if recording.steady_from is None else MAX_ITERATIONS
        )
        self._rows = Rows(recording.opening, domain.centre, inquiry.gap, inquiry.warn)
        self._proof = Proof(
            inquiry, recording, domain, self._rows, tolerance, self._given, self._report
        )
        seed, (log, self._left_out) = inquiry.settings.seed, statistical.log(problem.parameters)
        self._slowest = SlowestSearch(
            recording, domain, self._rows.reached, tolerance, self.last, seed
        )
        self._statistical, self._logged = statistical, log is not None
        wanted = {"risk": statistical.risk, "confidence": statistical.confidence}
        self._sampling = Sampling(
            recording, domain, tolerance, self.last, **wanted, seed=seed, log=log
        )
        self._earlier, self._advice = Outlook(), ""
        self._next_report, self._turn = Deadline(0), _FIRST_TURN
        self._weights = dict.fromkeys((self._split, self._unroll, self._search), 1.0)

    @property
    def needed(self) -> int:
        return self._proof.needed

    @property
    def proved(self) -> float:
        return min(self._proof.proved, self._earlier.beyond or math.inf)

    def give_up_past(self, needed: float) -> None:
        """Stop once more than this many iterations are known to be needed."""
        self._slowest.last = int(min(self.last, needed))

    @property
    def gave_up(self) -> bool:
        return self._slowest.last < min(self.needed, self.last)

    def take_over(self, earlier: Result) -> None:
        known = certificates_to_resume(self._recording, earlier, self._given or math.inf)
        self._rows.merge(known)
        self._proof.notes += earlier.notes
        if earlier.settings.get("tolerance") == self._tolerance:
            self._earlier, likely = outlook_of(earlier), outlook_of(earlier).likely
            asked = self._statistical.confidence, self._logged
            if (
                likely is None
                or (likely.confidence, likely.logged) != asked
                or self._statistical.samples is not None
            ):
                self._earlier = replace(self._earlier, likely=None)
        # The search goes on from the slowest runs, so it must see them.
        late = known[max(self.needed - 3, 0) : self.needed]
        if late and not self._inquiry.over:
            points = np.array([self._recording.opening.join(c.x, c.start) for c in late]).T
            self._run_on(points, late[-1].iteration, self._inquiry.deadline.share(0.1))

    def open(self, pool: Pool, deadline: Deadline) -> None:
        """Find a needed K, which takes no matrices, and then a proved one."""
        slowest = self._slowest
        if self._uses("witness_search"):
            slowest.run(
                pool, deadline.share(0.4), self._after(lambda: slowest.rounds >= _FIRST_ROUNDS)
            )
        if not self.gave_up:
            self._proof.open(deadline.share(0.6))
        self._report()

    def sample(self, pool: Pool, deadline: Deadline) -> None:
        earlier = self._earlier.likely
        if earlier is None or earlier.risk > self._statistical.risk:
            self._sampling.run(pool, self._rows.reached, deadline, self._report)

    def advise(self, deadline: Deadline) -> None:
        """Look for a setting with a far better proof, if this one's is poor."""
        if self.proved > _WORTH_ADVICE * self.needed and self._uses("theory"):
            self._advice = provable_setting(self._problem, self._tolerance, self.proved, deadline)

    def improve(self, pool: Pool, deadline: Deadline, turns: float = math.inf) -> bool:
        """Give each way its turns, longer each time. Say whether any is left to try."""
        while turns and not (deadline.passed or self._inquiry.over):
            ways = [way for way in self._weights if way(pool, None)]
            if not (ways or self._proof.can_shorten):
                self.sample(pool, deadline)
                return False
            for way in ways:
                before, alone = (self.needed, self.proved), len(ways) == 1
                # A turn that is cut short by the end of the time may have been wasted.
                seconds = self._turn * self._weights[way]
                seconds = deadline.remaining if deadline.remaining < 2 * seconds else seconds
                if not (deadline.passed or self._inquiry.over) and way(pool, None):
                    way(
                        pool,
                        Deadline(
                            seconds * (2 if alone and 4 * seconds < deadline.remaining else 1)
                        ),
                    )
                gained = self.needed > 1.005 * before[0] or self.proved < 0.97 * before[1]
                promising = gained or (way == self._split and self._proof.splitting_pays)
                self._weights[way] = (
                    min(2.0, 2 * self._weights[way])
                    if promising
                    else max(self._weights[way] / 2, _LEAST_WEIGHT)
                )
            if self._turn > _FIRST_TURN and self._proof.can_shorten:  # it is all or nothing
                self._proof.shorten(deadline.share(0.65))
            self._turn, turns = self._turn * _TURN_GROWTH, turns - 1
        return True

    def answer(self) -> IterationLimit:
        count = self._count
        if len(self._rows.reached) < count and not self._inquiry.over and len(self._rows.reached):
            self._run_on(self._rows.reached.best_points(3), count, self._inquiry.deadline)
        return answer_of(self._result(final=True))

    def _search(self, pool: Pool, deadline: Deadline | None) -> bool:
        """Take a turn if there is a deadline. Say whether this way is worth one."""
        slowest, region = self._slowest, self._domain.region
        patience = _IDLE_ROUNDS + _ROUNDS_PER_INPUT * min(
            np.count_nonzero(region.lower < region.upper), 16
        )
        if deadline is not None:
            slowest.run(
                pool,
                deadline,
                self._after(lambda: slowest.idle >= patience or self.needed >= self.proved),
            )
        return (
            self._uses("witness_search")
            and slowest.idle < patience
            and self.needed < min(self.proved, self.last + 1)
        )

    def _split(self, _: Pool, deadline: Deadline | None) -> bool:
        if deadline is not None:
            self._proof.split(deadline)
        return self._proof.can_split

    def _unroll(self, _: Pool, deadline: Deadline | None) -> bool:
        if deadline is not None:
            self._proof.unroll(deadline)
        return self._proof.can_unroll

    def _after(self, stop: Callable[[], bool]) -> Callable[[], bool]:
        def report_and_ask() -> bool:
            self._report()
            return stop()

        return report_and_ask

    def _uses(self, technique: str) -> bool:
        return self._inquiry.settings.uses(technique)

    def _run_on(self, points: Array, count: int, deadline: Deadline) -> None:
        script = self._recording.script(count, deadline.share(0.5))
        self._rows.reached.add(run_out(script, points, count, deadline=deadline))

    def _report(self) -> None:
        if self._inquiry.on_progress is not None and self._next_report.passed:
            clock = Deadline()
            self._inquiry.on_progress(self._result(final=False))
            self._next_report = pause_after(clock)

    @property
    def _count(self) -> int:
        """How many K get a bracket."""
        if self._given is not None:
            return self._given
        last = min(self.last, self._recording.length)
        through = self._proof.stays_met_from if self._proof.stays_met_from <= _MOST_ROWS else 0
        proved = self._proof.proved if self._proof.proved <= _MOST_ROWS else 0
        return int(max(min(max(self.needed, proved, through), last), len(self._rows.known)))

    def _result(self, final: bool) -> Result:
        inquiry, tolerance, count = self._inquiry, self._tolerance, self._count
        reason: Status = "time_limit" if final and inquiry.deadline.passed else "open"

        def statuses(lower: Array, upper: Array) -> list[Status]:
            return [
                reason if each else "open" for each in (lower <= tolerance) & (tolerance < upper)
            ]

        certificates, notes = self._rows.certificates(count, inquiry.deadline.elapsed, statuses)
        outlook, later_notes = self._proof.outlook(count)
        if (outlook.beyond or math.inf) > (self._earlier.beyond or math.inf) > count:
            outlook = replace(self._earlier, remarks=())
        outlook = replace(
            outlook,
            likely=self._sampling.likely or self._earlier.likely,
            for_ever=outlook.for_ever
            or (
                self._earlier.for_ever
                and self._earlier.beyond is None
                and certificates[-1].upper <= tolerance
            ),
            remarks=tuple(self._remarks()) if final else (),
        )
        names = self._problem.parameter_names
        result = Result(
            certificates=tuple(certificates),
            settings=inquiry.settings.plain(),
            problem_hash=problem_hash(self._recording, traced_count(certificates)),
            seconds=0.0,
            versions=versions(inquiry.settings.solver),
            parameter_names=None if names is None else tuple(names),
            notes=tuple(
                dict.fromkeys([*self._problem.notes, *self._proof.notes, *notes, *later_notes])
            ),
            warnings=tuple(inquiry.warnings),
            statistics={"search_rounds": self._slowest.rounds, **self._proof.statistics},
            _outlook=outlook,
        )
        return inquiry.stamped(result, tolerance=tolerance)

    def _remarks(self) -> list[str]:
        remarks, likely = [], self._sampling.likely or self._earlier.likely
        if self._given is not None and self.proved > self._given:
            source = (
                "the problem's own iterations" if self._from_problem else "the iterations asked for"
            )
            remarks.append(
                f"The search stopped at K={self._given}, {source}. Raise that, or leave it out, to look further."
            )
        if self._sampling.failure:
            remarks.append(
                f"The samples gave no {'better ' * bool(likely)}likely K: {self._sampling.failure}."
            )
        elif likely and likely.risk > self._statistical.risk:
            short = "the log is" if self._sampling.done and likely.logged else "the time was"
            remarks.append(
                f"A risk of {self._statistical.risk:g} was not earned, as {short} too short."
            )
        if self._left_out:
            remarks.append(
                f"{self._left_out:,} logged samples lie outside the set, and were left out."
            )
        if self.proved > _WORTH_ADVICE * self.needed and self.needed <= self.last:
            remarks += self._proof.shortfall()
            if self.proved > USEFUL * self.needed and len(self._rows.reached):
                remarks += dependent_limits(self._recording, self._rows.reached, self.needed)
            remarks += [self._advice] * bool(self._advice)
        return remarks
