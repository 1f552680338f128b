"""Prove that some K meets a tolerance, and then that an earlier one does."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_fov._branching.pieces import Pieces
from pyomo_fov._branching.tube import Goal
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.domain import Domain
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._core.outlook import Outlook
from pyomo_fov._core.result import rounded, traced_count, was_interrupted
from pyomo_fov._graph.recording import Recording
from pyomo_fov._questions.inquiry import GLANCE, Inquiry
from pyomo_fov._questions.limit import USEFUL
from pyomo_fov._search.rows import Rows
from pyomo_fov._search.theory import claims_of
from pyomo_fov._search.verify import perform, stage_seconds
from pyomo_fov._theory.averaged import last_resort
from pyomo_fov._theory.later import from_on, why_none
from pyomo_fov._theory.opening import opening_claims, quadratic_claims
from pyomo_fov._theory.theory import Claim, Theory, best_at
from pyomo_fov._witnesses.slowest import FIRST_HORIZON

_AIMS = (4, 2, 1)  # times the needed K: a piece that is proved within the aim rests for now
_TUBE = 1.3  # times the needed K
_LONGEST_TUBE = 4_000
_MOST_NEEDED_TO_UNROLL, _FEW_INPUTS = 128, 3  # with so few, regions reach much further
_PASSES_TO_UNROLL = 30
_PROMISING_SHARE = 0.02
_WORTH_SHORTENING = 2  # times the needed K
_CURVE_POINTS = 120


class Proof:
    """Keeps the claims about later K in `rows`, and writes the brackets of unrolled runs there."""

    def __init__(
        self,
        inquiry: Inquiry,
        recording: Recording,
        domain: Domain,
        rows: Rows,
        tolerance: float,
        given: int | None,
        report: Callable[[], None],
    ) -> None:
        self._inquiry, self._recording, self._domain, self._rows = inquiry, recording, domain, rows
        self._tolerance, self._given, self._report = tolerance, given, report
        self._theory: Theory | None = None
        self._pieces: Pieces | None = None
        self._claims: dict[Any, list[Claim]] = {}
        self._aim, self._ambition, self._settled = 0, 0.5, False
        self._hopeless = self._feasibility_checked = False
        self.notes: list[str] = []
        self.statistics: dict[str, float] = {}

    @property
    def needed(self) -> int:
        lower = self._rows.lower(max(len(self._rows.reached), len(self._rows.known)))
        return int(np.append(lower <= self._tolerance, True).argmax()) + 1

    @property
    def proved(self) -> float:
        met = (c.iteration for c in self._rows.known if c.upper <= self._tolerance)
        first = min(next(met, math.inf), self._by_tail()[0])
        return first if first <= (self._given or math.inf) else math.inf

    @property
    def stays_met_from(self) -> float:
        """The first K from which a tail alone stays within the tolerance."""
        return self._by_tail()[0]

    def open(self, deadline: Deadline) -> None:
        """Get some proof: from the rate on the whole set, and a glance at the first iterations."""
        if self._inquiry.settings.uses("theory"):
            span, through = self._given or np.inf, self._given or MAX_ITERATIONS
            if self._recording.steady_from is not None:
                span, through = np.inf, MAX_ITERATIONS
            theory = Theory(
                self._recording, self._domain, span, through, self._tolerance, deadline.share(0.6)
            )
            self._theory = theory
            self._keep("opening", opening_claims(theory, deadline.share(0.3)))
            self._report()
        if _PASSES_TO_UNROLL * stage_seconds(self._recording) < deadline.remaining:
            horizon = min(max(FIRST_HORIZON, 2 * self.needed), self._last, 4 * FIRST_HORIZON)
            self._verify(horizon, self._undecided(horizon), deadline.share(0.6), **GLANCE)
        if self._theory and self.proved == math.inf and self._given is None:
            self._keep("last resort", last_resort(self._theory, deadline))

    @property
    def can_split(self) -> bool:
        decay, uses = self._theory and self._theory.derived, self._inquiry.settings.uses
        wanted = self.needed < min(self.proved, self._last + 1) and uses("splitting")
        return bool(wanted and decay and decay.bounds_residual and not self._hopeless)

    @property
    def splitting_pays(self) -> bool:
        """Whether the pieces are on their way to a useful proof, though the worst is not there."""
        if self._pieces is None or self._aim:
            return False
        return self._pieces.share_within(self._aimed) > _PROMISING_SHARE

    def split(self, deadline: Deadline) -> None:
        """Give pieces of the set tails of their own."""
        assert self._theory is not None
        assert self._theory.derived is not None
        decay, settings = self._theory.derived, self._inquiry.settings
        if self._pieces is None:
            self._pieces = Pieces(decay.contraction, self._domain, self._goal(), deadline)
        pieces = self._pieces

        def stop() -> bool:
            while self._aim + 1 < len(_AIMS) and pieces.worst <= self._aimed:
                self._aim += 1
            pieces.goal = self._goal()
            self._keep("pieces", [Claim(pieces.tails, exact=decay.loop.steady.exact)])
            self.statistics["pieces_with_a_tail"] = pieces.examined
            self._report()
            self._hopeless = (
                pieces.is_hopeless(min(self._aimed, 0.8 * self.proved)) and pieces.is_stalled
            )
            return self._hopeless

        if not stop():
            pieces.refine(settings.workers, self._inquiry.executor, deadline, stop)
        self._hopeless |= not deadline.passed

    @property
    def can_shorten(self) -> bool:
        """Whether the tail of the whole set is still the best, and has not been started later."""
        wanted = self.proved > _WORTH_SHORTENING * self.needed and self.needed <= self._last
        ready = self._theory and self._theory.contracts and "quadratic" not in self._claims
        return bool(
            wanted
            and ready
            and self._inquiry.settings.uses("quadratic")
            and not self.splitting_pays
        )

    def shorten(self, deadline: Deadline) -> None:
        assert self._theory is not None
        with threadpool_limits(
            1 if self._inquiry.executor else self._inquiry.settings.workers, "blas"
        ):
            self._keep("quadratic", quadratic_claims(self._theory, deadline))
        self._report()

    @property
    def can_unroll(self) -> bool:
        region = self._domain.region
        few = np.count_nonzero(region.lower < region.upper) <= _FEW_INPUTS
        is_small = self.needed <= _MOST_NEEDED_TO_UNROLL * (4 if few else 1)
        pass_seconds = self.needed * stage_seconds(self._recording)
        affordable = _PASSES_TO_UNROLL * pass_seconds < self._inquiry.deadline.remaining
        no_other_way = self.proved == math.inf and not (self._theory and self._theory.decays)
        worth_it = (is_small or no_other_way) and affordable and self.needed <= self._last
        return worth_it and not self._settled

    def unroll(self, deadline: Deadline) -> None:
        """Ask `verify` for one K between needed and proved, and then for all that are undecided."""
        while not (deadline.passed or self._inquiry.over):
            needed, proved = self.needed, self.proved
            top = int(min(proved - 1, self._reach))
            if top - needed > 3 and not self._try_one(needed, top, deadline.share(0.6)):
                self._ambition /= 2
                if self._ambition > 0.1 or needed > _MOST_NEEDED_TO_UNROLL // 4:
                    self._ambition = max(self._ambition, 0.1)
                    return
            elif top - needed > 3:
                continue
            horizon = int(min(max(self.stays_met_from - 1, needed), self._reach))
            horizon = horizon if proved == needed else max(min(top, horizon), needed)
            targets = self._undecided(horizon)
            if np.isfinite(targets).any() and not self._verify(horizon, targets, deadline):
                return
            if (self.needed, self.proved) == (needed, proved):  # nothing is left that can close
                self._settled = self._tighten(deadline)
                return

    def outlook(self, count: int) -> tuple[Outlook, list[str]]:
        """Return what is proved past the first K, and the notes that go with it."""
        theory, upper = self._theory, self._rows.upper(count)
        first, claim = self._by_tail()
        beyond = int(first) if count < first == self.proved < math.inf else None
        notes = list(claim.notes) if claim and beyond else []
        if theory is None:
            return Outlook(), notes
        met_from = beyond or (count + 1 if upper[-1] <= self._tolerance else None)
        stays = False
        if met_from is not None:
            bound, claim = from_on(theory, self._rows.claims, upper, met_from)
            stays = bound <= self._tolerance
            if claim is None:
                notes.append(f"Nothing is proved for all later K: {why_none(theory)}.")
            elif not beyond:
                notes += [
                    f"Past K={count} the residual is at most {rounded(bound, up=True)}.",
                    *claim.notes,
                ]
        later = np.unique(np.geomspace(count + 1, 2 * (beyond or count), _CURVE_POINTS).round())
        curve = np.c_[later, best_at(self._rows.claims, later)[0]]
        points = tuple(map(tuple, curve[np.isfinite(curve[:, 1])].tolist()))
        return Outlook(beyond=beyond, for_ever=stays, curve=points), notes

    def shortfall(self) -> list[str]:
        """Say why the proved K is far above the needed one."""
        theory, pieces = self._theory, self._pieces
        if theory is None:
            return []
        if not (theory.decays or theory.attraction):
            return [
                f"No rate of convergence is proved, as {theory.reason}. So each K needs a proof of its own."
            ]
        if theory.decays and not any(decay.bounds_residual for _, decay in theory.decays):
            return [f"The rate of convergence is of no use, as {why_none(theory)}."]
        lines = []
        if theory.derived and theory.contracts:
            gain = 1 - theory.derived.contraction.factor
            lines.append(
                f"With any of the limits active, an iteration is only sure to gain {100 * gain:.2g}%. A "
                "better proof must show which limits are never active together."
            )
        elif not theory.attraction:
            lines.append(
                "The step never moves two runs apart, but is not sure to bring them closer."
            )
        if pieces is not None and pieces.examined:
            aim = (_AIMS[0] + 1 if theory.contracts else USEFUL) * self.needed
            share = math.floor(100 * pieces.share_within(aim))
            part = "none" if not share else f"about {min(share, 99)}%"
            lines.append(
                f"After {pieces.examined:,} pieces, K={aim} is proved on {part} of the set. A smaller "
                "set, fewer parameters or more time would raise that."
            )
        return lines

    @property
    def _last(self) -> float:
        return min(self._given or MAX_ITERATIONS, self._recording.length)

    @property
    def _reach(self) -> float:
        """The last K worth unrolling."""
        return min(
            self._last,
            3 * self.needed + 2 * FIRST_HORIZON
            if self._given is None or self._given > 300
            else self._given,
        )

    @property
    def _aimed(self) -> float:
        return _AIMS[self._aim] * self.needed

    def _goal(self) -> Goal:
        assert self._theory is not None
        horizon = min(8 + int(_TUBE * self.needed), _LONGEST_TUBE, self._last)
        return Goal(self._tolerance, None, self._aimed, int(horizon), self._theory.through)

    def _by_tail(self) -> tuple[float, Claim | None]:
        options = [(claim.bound.meets(self._tolerance), claim) for claim in self._rows.claims]
        needed = self.needed  # a run that misses the tolerance later contradicts the claim
        sound = (option for option in options if needed <= option[0] < math.inf)
        return min(sound, key=lambda option: option[0], default=(math.inf, None))

    def _keep(self, source: Any, claims: list[Claim]) -> None:
        self._claims[source] = claims
        self._rows.claims = [claim for claims in self._claims.values() for claim in claims]

    def _undecided(self, horizon: int) -> Array:
        lower, upper = self._rows.lower(horizon), self._rows.upper(horizon)
        return np.where(
            (lower <= self._tolerance) & (self._tolerance < upper), self._tolerance, np.inf
        )

    def _try_one(self, needed: int, top: int, deadline: Deadline) -> bool:
        horizon = int(top * (needed / top) ** self._ambition)
        targets = np.full(horizon, np.inf)
        targets[-1] = self._tolerance
        before = self.needed, self.proved
        self._verify(horizon, targets, deadline)
        return (self.needed, self.proved) != before

    def _tighten(self, deadline: Deadline) -> bool:
        """A rate holds in another norm, so it takes room to spare to carry a bound on for ever."""
        count, theory = len(self._rows.known), self._theory
        if theory is None or not count or self._rows.known[-1].upper > self._tolerance:
            return True
        bound, _ = from_on(theory, self._rows.claims, self._rows.upper(count), count + 1)
        if not self._tolerance < bound < math.inf:
            return True
        targets = np.full(count, np.inf)
        targets[-1] = 0.99 * self._rows.known[-1].upper * self._tolerance / bound
        return self._verify(count, targets, deadline)

    def _verify(self, horizon: float, goals: Array, deadline: Deadline, **options: Any) -> bool:
        """Work until each K is below its goal or seen to miss it. Say whether the time sufficed."""

        def targets(lower: Array) -> Array:
            return np.where(lower > goals, np.inf, goals)

        inquiry, theory = self._inquiry, self._theory
        count = self._recording.script(int(horizon), deadline).covered(int(horizon))
        goals = goals[:count]
        run = inquiry.new_run(
            self._recording,
            count,
            deadline.remaining,
            targets,
            **options,
            on_progress=lambda _: self._report(),
        )
        if theory is not None and theory.decays:
            run.theory = theory
        run.looks_far = False
        result = perform(run, warn_if_infeasible=not self._feasibility_checked)
        self._feasibility_checked = True
        self._rows.merge(result.certificates[: traced_count(result)])
        self.notes += result.notes
        inquiry.warnings += [text for text in result.warnings if text not in inquiry.warnings]
        if was_interrupted(result):
            raise KeyboardInterrupt
        if theory is not None and theory.decays:
            self._keep(("unrolled", count), claims_of(run, theory))
        self._report()
        return not any(certificate.status == "time_limit" for certificate in result)
