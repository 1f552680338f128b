"""Decide what to work on next, from what the work so far has cost and gained.

Costs are modelled seconds (see `costs`), so the same run makes the same decisions.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._search.costs import overhead, sweep_cost
from pyomo_fov._search.exact import enumerate_piece, solve_piece
from pyomo_fov._search.frontier import LANE_SHARES, Frontier
from pyomo_fov._search.largest import climb_to_witnesses, search_witnesses
from pyomo_fov._search.ledger import FLOOR
from pyomo_fov._search.pieces import Findings, Knowledge, Piece, Shared
from pyomo_fov._search.relaxing import relax_piece
from pyomo_fov._search.run import Run
from pyomo_fov._search.second_tree import SecondTree
from pyomo_fov._search.splitting import split_pieces
from pyomo_fov._search.theory import extend_by_theory
from pyomo_fov._search.whole_set import WholeSetSolves
from pyomo_fov._workers.pool import Lost, Pool

_BATCH_COST = 0.12
_BATCH_PER_OVERHEAD = 6
_PLENTY = 40
_ALONE_SECONDS = 3.5  # a shorter run loses more by starting the workers than they gain it
_BETWEEN_RECORDS = 0.25
_FIRST_WITNESS_SEARCH = 1.0
_FIRST_CLIMB, _CLIMB_PAUSE = 2.0, 3.0
_TASKS_BETWEEN_TRIALS = 24  # of bounds on the change, while they do not pay
_SECONDS_BETWEEN_LOOKS = 0.25
_ONE_PIECE_TASKS = {"enumerate": enumerate_piece, "solve": solve_piece}


def refine(run: Run) -> None:
    """Work on the open brackets until they close, the time is up, or nothing more can help."""
    shared = Shared(run.graph, run.settings, run.theory.gauge if run.theory else None)
    delay = max(_ALONE_SECONDS - run.deadline.elapsed, 0.0)
    with Pool(run.settings.workers, run.executor, shared, run.warn, delay) as pool:
        Scheduler(run, pool).work()


class Scheduler:
    """Keeps a pool busy with the frontier's pieces, and now and then with a whole-set solve."""

    def __init__(self, run: Run, pool: Pool) -> None:
        self._run, self._pool = run, pool
        self._frontier = Frontier(run.ledger, run.enclosure.inputs)
        self._solves, self._second, self._relaxing = WholeSetSolves(run), SecondTree(run), 0.0
        self._singles: deque[tuple[str, Piece]] = deque()  # taken, and due for a task of their own
        self._spent = dict.fromkeys(LANE_SHARES, 0.0)
        self._seeds: list[tuple[int, Array]] = []
        self._next_climb = _FIRST_CLIMB
        self._tasks, self._changes_pay = 0, 0.5
        self._next_record, self._next_search = 0.0, _FIRST_WITNESS_SEARCH

    def work(self) -> None:
        run, pool = self._run, self._pool
        try:
            while not run.deadline.passed:
                while pool.has_room and (
                    self._submit_solve() or self._submit_relaxation() or self._submit_pieces()
                ):
                    pass
                if not pool.pending:
                    self._record()
                    if self._frontier.outdated and not run.over:
                        self._frontier = Frontier(run.ledger, run.enclosure.inputs)
                        continue
                    if run.over or not self._submit_last_resort():
                        return
                for key, outcome in pool.collect(
                    min(_SECONDS_BETWEEN_LOOKS, run.deadline.remaining)
                ):
                    self._take_in(key, outcome)
                if self._total >= self._next_record:
                    self._record()
                    if run.over:
                        return
                run.report()
        finally:
            self._second.record(self._frontier)

    @property
    def _total(self) -> float:
        return sum(self._spent.values()) + self._relaxing

    def _submit_pieces(self) -> bool:
        if not self._run.settings.uses("affine_forms"):
            return False
        # A small batch costs nearly as much as a full one, so scarce pieces wait for company.
        if self._pool.pending >= self._pool.workers and len(self._frontier) < _PLENTY:
            return False
        lanes = sorted(self._spent, key=lambda lane: self._spent[lane] / LANE_SHARES[lane])
        for lane in ["earliest"] if self._second.leads else lanes:
            if not self._singles and (pieces := self._batch(lane)):
                self._submit(lane, pieces, split_pieces, pieces)
                return True
            if self._singles:
                owner, piece = self._singles.popleft()
                self._submit(owner, [piece], _ONE_PIECE_TASKS[piece.next_step], piece)
                return True
        return False

    def _submit(self, lane: str, pieces: list[Piece], task: Any, argument: Any) -> None:
        self._pool.submit((lane, pieces), task, self._knowledge(), argument)
        self._spent[lane] += _BATCH_COST  # in advance, so that idle workers spread over the lanes
        self._tasks += 1
        statistics = self._run.statistics
        statistics[f"pieces_to_{pieces[0].next_step}"] += len(pieces)
        statistics["pieces_in_focus"] += sum(piece.cuts is not None for piece in pieces)
        statistics["pieces_with_cases"] += sum(bool(piece.cases) for piece in pieces)
        statistics["deepest_piece"] = max(statistics["deepest_piece"], *(p.depth for p in pieces))

    def _batch(self, lane: str) -> list[Piece]:
        """Take pieces to sweep together. While they are scarce, leave some for idle workers."""
        graph, targets = self._run.graph, self._run.ledger.targets
        most = len(self._frontier) / max(1, self._pool.workers - self._pool.pending)
        pieces: list[Piece] = []
        horizon = columns = 0
        while len(pieces) < most and (piece := self._frontier.take(lane, targets)):
            if piece.next_step != "split":
                self._singles.append((lane, piece))
                if not pieces:
                    break
                continue
            pieces.append(piece)
            horizon = max(horizon, 1 + int(piece.objectives[-1]) // graph.objective_count)
            columns = max(columns, graph.inputs.size + piece.undecided // 2)
            enough = max(_BATCH_COST, _BATCH_PER_OVERHEAD * horizon * overhead(graph))
            if horizon * sweep_cost(graph, columns, len(pieces)) > enough:
                break
        return pieces

    def _submit_solve(self, alone: bool = False) -> bool:
        task = self._solves.start(np.inf if alone else self._total)
        if task is not None:
            knowledge = replace(self._knowledge(), enclosure=self._solves.enclosure)
            self._pool.submit(("solver", task), task.function, knowledge, *task.arguments)
        return task is not None

    def _submit_relaxation(self, alone: bool = False) -> bool:
        if taken := self._second.take(alone):
            self._pool.submit(("quadratic", taken), relax_piece, self._knowledge(), taken[1])
        return taken is not None

    def _submit_last_resort(self) -> bool:
        """When splitting runs out of pieces, what is left is rounding, which no solver beats."""
        uses = self._run.settings.uses
        if uses("splitting") and uses("affine_forms"):
            return False
        return self._submit_relaxation(alone=True) or self._submit_solve(alone=True)

    def _take_in(self, key: tuple[str, Any], outcome: Any) -> None:
        run, (lane, job) = self._run, key
        if isinstance(outcome, Lost):
            run.warn(f"a task keeps its earlier bounds, as its worker kept dying: {outcome.reason}")
            outcome = Findings("interval", solver_failed=True)
            pieces = {"solver": [], "quadratic": job[1:]}.get(lane, job)
            outcome.settled = [(piece.objectives, piece.bounds) for piece in pieces]
        if outcome.points:
            run.ledger.offer(np.hstack(outcome.points))
        for message in outcome.warnings:
            run.warn(message)
        run.solver_failed |= outcome.solver_failed
        run.solvers.count(outcome.tally)
        if lane == "solver":
            self._solves.finish(job, outcome)
            self._next_record = 0.0
            return
        if lane == "quadratic":
            self._second.finish(job[0], job[1], outcome)
            self._relaxing += outcome.cost
            if outcome.pieces:  # it is still open, and its guesses deserve a climb
                self._seeds += [(job[1].objectives[0], x) for x in outcome.points[0].T[::4]]
            return
        self._frontier.replace(job, outcome)
        self._second.earn(outcome.cost)
        self._spent[lane] -= _BATCH_COST
        if job[0].next_step == "solve":
            self._solves.spent += outcome.cost
        else:
            self._spent[lane] += outcome.cost
        if outcome.changes_paid is not None:
            self._changes_pay += 0.3 * (outcome.changes_paid - self._changes_pay)

    def _record(self) -> None:
        run, spent = self._run, self._total
        self._second.record(self._frontier)
        if spent >= self._next_search and not run.over:
            if run.settings.uses("witness_search"):
                search_witnesses(run.ledger, run.domain, run.rng, run.deadline, int(3 + spent**0.5))
            extend_by_theory(run)
            self._next_search = 3 * spent
        if spent >= self._next_climb and run.settings.uses("witness_search") and not run.over:
            climb_to_witnesses(
                run.ledger, run.graph, run.domain, run.rng, run.deadline, self._seeds
            )
            self._seeds, self._next_climb = [], spent + _CLIMB_PAUSE * spent**0.5
        self._next_record = spent + max(_BETWEEN_RECORDS, 2e-5 * len(self._frontier))

    def _knowledge(self) -> Knowledge:
        run, ledger, targets = self._run, self._run.ledger, self._run.ledger.targets
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            # The narrowest gap that is asked for, as a share of the iterate.
            precision = FLOOR * np.nanmin((targets - ledger.lower) / ledger.floor, initial=1e7)
        on_trial = self._tasks % _TASKS_BETWEEN_TRIALS == 0
        return Knowledge(
            enclosure=run.enclosure,
            targets=targets,
            noise=max(1e-2 * precision, 1e-13),
            changes=run.settings.uses("changes") and (self._changes_pay > 0.3 or on_trial),
            solver_is_due=run.graph.norm != 2
            and not run.solver_failed
            and self._solves.budget(self._total) > 0,
            seconds=run.deadline.remaining,
        )
