"""Decide what to work on next, from what the work so far has cost and gained."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from pyomo_fov._search.costs import sweep_cost
from pyomo_fov._search.exact import enumerate_piece, solve_piece
from pyomo_fov._search.frontier import LANES, Frontier
from pyomo_fov._search.ledger import FLOOR
from pyomo_fov._search.pieces import Findings, Knowledge, Piece, Shared
from pyomo_fov._search.pool import Lost, Pool
from pyomo_fov._search.run import Run
from pyomo_fov._search.splitting import split_pieces
from pyomo_fov._search.theory import extend_by_theory
from pyomo_fov._search.whole_set import WholeSetSolves
from pyomo_fov._search.witness import search_witnesses

# All in modelled seconds.
_BATCH_COST = 0.12
_BETWEEN_RECORDS = 0.25
_FIRST_WITNESS_SEARCH = 1.0
_SOLVER_START_UP = 0.5

_SOLVER_SHARES = (0.03, 0.1, 2.0)  # least, first and most, as a multiple of all other work
_TASKS_BETWEEN_TRIALS = 16  # of bounds on the change, while they do not pay
_SECONDS_BETWEEN_LOOKS = 0.25
_ONE_PIECE_TASKS = {"enumerate": enumerate_piece, "solve": solve_piece}


class Scheduler:
    """Keeps a pool busy with the frontier's pieces, and now and then with a whole-set solve."""

    def __init__(self, run: Run, pool: Pool) -> None:
        self._run, self._pool = run, pool
        self._frontier = Frontier(run.ledger, run.enclosure.inputs)
        self._solves = WholeSetSolves(run)
        self._spent: Counter[str] = Counter()  # by lane, and on "solver"
        self._solver_share, self._solver_busy = _SOLVER_SHARES[1], False
        self._tasks, self._changes_pay = 0, 1.0
        self._next_record, self._next_search = 0.0, _FIRST_WITNESS_SEARCH

    def work(self) -> None:
        run = self._run
        try:
            while not run.deadline.passed:
                while self._pool.has_room and (self._submit_solve() or self._submit_pieces()):
                    pass
                if not self._pool.pending:
                    self._record()
                    if run.over or not (self._submit_pieces() or self._submit_solve(idle=True)):
                        return
                for key, outcome in self._pool.collect(
                    min(_SECONDS_BETWEEN_LOOKS, run.deadline.remaining)
                ):
                    self._take_in(key, outcome)
                if self._spent.total() >= self._next_record or not self._frontier:
                    self._record()
                    if run.over:
                        return
                run.report()
        finally:
            self._frontier.record()

    def _submit_pieces(self) -> bool:
        run = self._run
        if not run.settings.uses("affine_forms"):
            return False
        for lane in sorted(LANES, key=self._spent.__getitem__):
            if pieces := self._batch(lane):
                knowledge, step = self._knowledge(), pieces[0].next_step
                task = (
                    (split_pieces, pieces)
                    if step == "split"
                    else (_ONE_PIECE_TASKS[step], pieces[0])
                )
                self._pool.submit((lane, pieces), task[0], knowledge, task[1])
                self._spent[lane] += _BATCH_COST  # in advance, so that idle workers spread out
                self._tasks += 1
                run.statistics[f"pieces_to_{step}"] += len(pieces)
                return True
        return False

    def _batch(self, lane: str) -> list[Piece]:
        """Take pieces to sweep together, or a single one that is due for another task."""
        graph, targets = self._run.graph, self._run.ledger.targets
        # Leave some for the other workers while pieces are scarce.
        most = max(
            1,
            len(self._frontier)
            // (self._pool.workers - min(self._pool.pending, self._pool.workers - 1)),
        )
        pieces: list[Piece] = []
        horizon = columns = 0
        while len(pieces) < most and (piece := self._frontier.take(lane, targets)):
            if piece.next_step != "split":
                self._frontier.put_back(pieces)
                return [piece]
            pieces.append(piece)
            horizon = max(horizon, 1 + int(piece.objectives[-1]) // (2 * graph.residual_size))
            columns = max(columns, graph.inputs.size + piece.undecided // 2)
            if horizon * sweep_cost(graph, columns, len(pieces)) > _BATCH_COST:
                break
        return pieces

    def _submit_solve(self, idle: bool = False) -> bool:
        settings = self._run.settings
        # When splitting has run out of pieces, what is left is rounding, which no solver beats.
        splits = settings.uses("splitting") and settings.uses("affine_forms")
        if self._solver_busy or (idle and splits):
            return False
        budget = self._solver_share * (self._spent.total() - self._spent["solver"])
        budget -= self._spent["solver"]
        if not idle and budget < self._solver_share * _SOLVER_START_UP:
            return False
        proposal = self._solves.propose(alone=idle)
        if proposal is None or (proposal[0] > budget and not idle):
            return False
        task = proposal[1]
        self._pool.submit(("solver", task), task[0], self._knowledge(), *task[1:])
        self._run.statistics[f"whole_set_{task[0].__name__}"] += 1
        self._solver_busy = True
        return True

    def _take_in(self, key: tuple[str, Any], outcome: Any) -> None:
        run, (lane, job) = self._run, key
        if isinstance(outcome, Lost):
            run.warn(
                f"a worker died twice on one task, which keeps its earlier bound: {outcome.reason}"
            )
        if lane == "solver":
            open_before = run.ledger.open.sum()
            self._spent[lane] += self._solves.take_in(
                job, None if isinstance(outcome, Lost) else outcome
            )
            least, _, most = _SOLVER_SHARES
            self._solver_share *= 1.5 if run.ledger.open.sum() < open_before else 0.7
            self._solver_share = min(max(self._solver_share, least), most)
            self._solver_busy, self._next_record = False, 0.0
            return
        if isinstance(outcome, Lost):
            outcome = Findings(
                "interval", settled=[(p.objectives, p.bounds) for p in job], solver_failed=True
            )
        if outcome.points:
            run.ledger.offer(np.hstack(outcome.points))
        for message in outcome.warnings:
            run.warn(message)
        run.solver_failed |= outcome.solver_failed
        self._frontier.replace(job, outcome)
        self._spent[lane] += outcome.cost - _BATCH_COST
        if outcome.changes_paid is not None:
            self._changes_pay += 0.3 * (outcome.changes_paid - self._changes_pay)

    def _record(self) -> None:
        run, spent = self._run, self._spent.total()
        self._frontier.record()
        if spent >= self._next_search and run.settings.uses("witness_search") and not run.over:
            search_witnesses(
                run.ledger, run.domain, run.rng, run.deadline, rounds=int(4 + spent**0.5)
            )
            extend_by_theory(run)
            self._next_search = 3 * spent
        self._next_record = spent + max(_BETWEEN_RECORDS, 2e-5 * len(self._frontier))

    def _knowledge(self) -> Knowledge:
        run, ledger = self._run, self._run.ledger
        targets = ledger.targets
        # The gap that is allowed, as a share of the terms that make up the residual.
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            precision = np.nanmin((targets - ledger.lower) / ledger.floor, initial=1e6) * FLOOR
        trial = self._tasks % _TASKS_BETWEEN_TRIALS == 0
        changes = run.settings.uses("changes") and (self._changes_pay > 0.3 or trial)
        noise = max(1e-2 * precision, 1e-13)
        return Knowledge(
            run.enclosure, targets, noise, changes, not run.solver_failed, run.deadline.remaining
        )


def refine(run: Run) -> None:
    """Work on the open brackets until they close, the time is up, or nothing more can help."""
    with Pool(run.settings.workers, run.executor, Shared(run.graph, run.settings)) as pool:
        Scheduler(run, pool).work()
