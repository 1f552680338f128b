"""Branch and bound, as one job: a tree for each bounding method, and their shares of the time.

Costs are modelled seconds (see `costs`), so the same call makes the same decisions.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.workers.jobs import Job, Slot, Task
from pyomo_fov._core.workers.loop import run_job
from pyomo_fov._core.workers.pool import Lost, Pool
from pyomo_fov._core.workers.scheduler import Scheduler
from pyomo_fov._graph.combinations import Combinations, combinations_of
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.method import BoundingMethod, Findings, Shared
from pyomo_fov._search.branching.tree import Batch, FirstTree, Tree
from pyomo_fov._search.ledger.progress import Progress, of_a_cover
from pyomo_fov._search.ledger.verification import Verification


class BranchAndBound(Job):
    """Works on one tree after another, and writes their bounds to the search's table now and then.

    Attributes:
        seeds: Objectives with points from which to climb to a witness.
    """

    def __init__(self, search: Verification, methods: tuple[BoundingMethod, ...]) -> None:
        self._search = search
        rate_norm = search.theory.rate_norm if search.theory else None
        shared = Shared(
            search.graph,
            search.enclosure,
            search.settings,
            methods,
            rate_norm,
            _combinations(search),
        )
        self._shared = shared
        usable = [each for each in methods if each.is_usable(shared) and each.has_a_tree]
        self._trees = [Tree(each, shared, search.table) for each in usable[1:]]
        if usable:
            self._trees.insert(0, FirstTree(usable[0], shared, search.table, self._trees))
        self._scheduler = Scheduler(self._trees)
        self._next_record = 0.0
        self._progress = Progress(search.deadline, search.problem, self._shortfalls)
        self.seeds: list[tuple[int, Array]] = []

    def run_beside(self, side_jobs: Sequence[Job]) -> None:
        """Work on the open brackets until they close, the time is up, or nothing more can help."""
        search = self._search
        if not self._trees:
            return
        jobs = Scheduler([self, *side_jobs])
        delays = [max(due - search.deadline.elapsed, 0.0) for due in tuning.WORKERS_DUE]
        with Pool(
            search.settings.workers, search.executor, self._shared, search.warn, delays
        ) as pool:
            try:
                run_job(
                    jobs,
                    search.deadline,
                    pool,
                    until=lambda: search.over,
                    report=search.report,
                    abandon=True,
                )
            finally:
                self._record()

    def next_task(self, slot: Slot) -> Task | None:
        task = self._scheduler.next_task(slot)
        is_idle = slot.idle > 0 and not any(tree.tasks_out for tree in self._trees)
        if task is None and is_idle and self._revive():
            task = self._scheduler.next_task(slot)
        if task is not None:
            self._count(task.subject)
        return task

    def receive(self, task: Task, outcome: Findings | Lost) -> float:
        """Its gain is its cost, so that the side jobs are held against a steady rate."""
        search = self._search
        findings = self._unchanged(task.subject, outcome) if isinstance(outcome, Lost) else outcome
        if findings.points:
            search.table.offer(np.hstack(findings.points))
        for message in findings.warnings:
            search.warn(message)
        search.solver_failed |= findings.solver_failed
        search.solvers.count(findings.tally)
        self.seeds += findings.seeds
        self._scheduler.receive(task, findings)
        spent = sum(tree.account.spent for tree in self._trees)
        if spent >= self._next_record:
            self._record()
            self._progress.look()
            pause = tuning.RECORD_COST_PER_PIECE * len(self._trees[0].frontier)
            self._next_record = spent + max(tuning.BETWEEN_RECORDS, pause)
        return findings.cost

    def _revive(self) -> bool:
        """Once the first tree has run out of pieces, say whether there may be more to do."""
        first, *others = self._trees
        self._record()
        if self._search.over:
            return False
        if first.frontier.outdated:
            del first.frontier
            return True
        # After splitting, what is left is rounding, which no method beats.
        if self._search.settings.uses("splitting"):
            return False
        for tree in others:
            tree.may_borrow = True
        return True

    def _count(self, batch: Batch) -> None:
        statistics = self._search.statistics
        statistics[f"pieces_to_{batch.method.name}"] += len(batch.pieces)
        for piece in batch.pieces:
            statistics["pieces_in_focus"] += piece.cuts is not None
            statistics["deepest_piece"] = max(statistics["deepest_piece"], piece.depth)

    def _unchanged(self, batch: Batch, lost: Lost) -> Findings:
        search = self._search
        search.warn(f"a task keeps its earlier bounds, as its worker kept dying: {lost.reason}")
        search.solver_failed = True
        findings = Findings("interval", solver_failed=batch.method.calls_a_solver)
        return findings.settle(*batch.pieces)

    def _shortfalls(self) -> dict[str, float]:
        """A bracket does not move until the last piece does, but the pieces show the progress."""
        return {"volume": of_a_cover(self._trees[0].frontier.open_share)}

    def _record(self) -> None:
        for tree in self._trees:
            tree.record()


def _combinations(search: Verification) -> Combinations | None:
    """They pay by way of regions."""
    if not search.settings.uses("regions"):
        return None
    box = search.enclosure.inputs
    with np.errstate(all="ignore"):
        found = combinations_of(search.graph, box.centre, box.radius, tuning.FEW_INPUTS)
    if found is not None:
        search.statistics["combinations"] = len(found.basis)
    return found
