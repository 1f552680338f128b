"""One method's pieces, as a job: which to bound next, and what that has gained."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_fov._core.arrays import TINY, Array
from pyomo_fov._core.deadline import PATIENCE_SECONDS
from pyomo_fov._core.sets.polyhedron import inequalities, meet_rows
from pyomo_fov._core.workers.jobs import Account, Job, Slot, Task
from pyomo_fov._graph.simulate import residual_norms
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.frontier import Frontier
from pyomo_fov._search.branching.method import BoundingMethod, Findings, Request, Shared
from pyomo_fov._search.branching.pieces import Piece
from pyomo_fov._search.ledger.table import FLOOR, Table


class Batch(NamedTuple):
    """The subject of a task."""

    queue: str
    method: BoundingMethod
    pieces: list[Piece]


class Tree(Job):
    """Each tree covers the whole set, so an objective's bound is the lowest of all trees'.

    Attributes:
        may_borrow: Whether it starts a task that costs more than the time it has earned.
        is_stuck_at_last: Whether its latest task for the last K gained nothing.
    """

    _worth_of_narrowing = 1.0

    def __init__(self, method: BoundingMethod, shared: Shared, table: Table) -> None:
        self.method = method
        is_combined = method.likes_few_inputs and shared.combinations is not None
        self._shared = shared.combined if is_combined else shared
        self._bound = _bound_in_combinations if is_combined else _bound
        self._table = table
        self.account = Account(
            method.promise(shared),
            most=method.most_share(shared),
            start_up=method.start_up,
            prior=method.benefit_of_the_doubt(shared),
        )
        self.may_borrow = False
        self.is_stuck_at_last = False
        self.tasks_out = 0
        self._tasks = 0
        self._spent_in = dict.fromkeys(method.queues, 0.0)
        self._has_failed = False

    @cached_property
    def frontier(self) -> Frontier:
        """It is made on first use, when many objectives may already be closed."""
        groups = self.method.roots(self._shared, np.flatnonzero(self._table.open))
        return Frontier(self._table, self._shared.enclosure.inputs, groups)

    def is_wanted(self) -> bool:
        if self._has_failed:
            return False
        return bool(not self._tasks or self.tasks_out or len(self.frontier))

    def next_task(self, slot: Slot) -> Task | None:
        return self._take(slot, 1, self.method.queues)

    def receive(self, task: Task, outcome: Findings) -> None:
        """What it gained is counted by the next `record`."""
        batch: Batch = task.subject
        self.frontier.replace(batch.pieces, outcome)
        self.tasks_out -= 1
        self._charge(batch, outcome.cost - (task.cost or 0.0))
        task.cost = outcome.cost
        task.prepares = outcome.prepares
        if outcome.is_wasted and batch.queue != "earliest":
            self._spent_in[batch.queue] += tuning.FINE_FOR_WASTE * outcome.cost
        if batch.queue == "last":
            self.is_stuck_at_last = outcome.is_wasted
        self._has_failed |= outcome.solver_failed

    def record(self) -> None:
        """Write its bounds to the table, and count as gain what they take off the excess."""
        if self._tasks:
            before = self._excess()
            self.frontier.record()
            self.account.gain(float(np.fmax(before - self._excess(), 0.0).sum()))

    def _take(self, slot: Slot, most: float, queues: Sequence[str]) -> Task | None:
        """Return a task that it can afford, with at most `most` pieces, from the neediest queue."""
        budget = np.inf if self.may_borrow else self.account.credit
        if budget < 0:
            return None
        for queue in sorted(
            queues, key=lambda queue: self._spent_in[queue] / tuning.QUEUE_SHARES[queue]
        ):
            piece = self.frontier.next_in(queue, self._table.targets)
            if piece is not None and piece.handed_to is not None:
                self.frontier.take(queue)
                method = next(each for each in self._shared.methods if each.name == piece.handed_to)
                return self._start(Batch(queue, method, [piece]), slot)
            passed_over: list[Piece] = []
            waiting = self._waiting(queue, budget, most, passed_over)
            pieces = self.method.batch(self._shared, waiting)
            self.frontier.give_back(passed_over)
            if pieces:
                return self._start(Batch(queue, self.method, pieces), slot)
        return None

    def _waiting(
        self, queue: str, budget: float, most: float, passed_over: list[Piece]
    ) -> Iterator[Piece]:
        """Yield pieces for its own method. One that another has taken over waits for its turn."""
        targets = self._table.targets
        count = 0
        while count < most and len(passed_over) < tuning.MOST_PASSED_OVER:
            piece = self.frontier.next_in(queue, targets)
            if piece is None or self.method.expected_cost(self._shared, piece) > budget:
                return
            self.frontier.take(queue)
            if piece.handed_to is None:
                count += 1
                yield piece
            else:
                passed_over.append(piece)

    def _start(self, batch: Batch, slot: Slot) -> Task:
        """The queue is charged at once, so that idle workers spread over the queues."""
        cost = batch.method.expected_cost(self._shared, batch.pieces[0])
        self._charge(batch, cost)
        self._tasks += 1
        self.tasks_out += 1
        arguments = batch.method, self._request(batch.pieces[0], slot), batch.pieces
        return Task(self._bound, arguments, cost, subject=batch)

    def _charge(self, batch: Batch, seconds: float) -> None:
        self._spent_in[batch.queue] += seconds / self._urgency(batch.queue, batch.pieces[0])

    @np.errstate(over="ignore", invalid="ignore")
    def _urgency(self, queue: str, piece: Piece) -> float:
        """A queue pays less while a first K is open, or while its bounds are of little use."""
        table = self._table
        k = piece.objectives[0] // self._shared.graph.objective_count
        if queue == "earliest":
            return tuning.URGENCY_OF_FIRST if k < tuning.FIRST_ITERATIONS else 1.0
        ratio = piece.bounds.max() / (table.targets[k] + TINY)
        is_visited = piece.memory is not None and len(piece.objectives) == 1
        if is_visited and ratio > tuning.WIDEST_THAT_COUNTS:
            return tuning.URGENCY_OUT_OF_REACH
        if queue == "widest":
            return tuning.URGENCY_OF_UNTRIED if piece.is_untried(ratio) else 1.0
        upper = table.upper[-1].max()
        wide = (each for times, each in tuning.URGENCY_OF_LAST if upper > times * table.targets[-1])
        return next(wide, 1.0)

    def _request(self, piece: Piece, slot: Slot) -> Request:
        table = self._table
        targets = table.targets
        k = piece.objectives[0] // self._shared.graph.objective_count
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            # The narrowest gap that is asked for, as a share of the iterate.
            precision = FLOOR * np.nanmin((targets - table.lower) / table.floor, initial=1e7)
        return Request(
            targets=targets,
            reached=float(table.lower[k]),
            witness=table.witness(k),
            noise=max(1e-2 * precision, 1e-13),
            seconds=slot.deadline.unhurried(PATIENCE_SECONDS).remaining,
        )

    def _excess(self) -> Array:
        """How far each objective is from closed, on a logarithmic scale that stays finite."""
        table = self._table
        with np.errstate(all="ignore"):
            ratios = table.upper / table.targets[:, None]
            shortfall = np.log(
                np.where(ratios > 0, np.fmin(ratios, tuning.WIDEST_THAT_COUNTS), np.e)
            )
        worth = tuning.GAIN_FOR_CLOSING + self._worth_of_narrowing * shortfall
        return np.where(table.open, worth, 0.0)


class FirstTree(Tree):
    """The tree that sets the pace. It works in batches, whenever the others have no credit."""

    _worth_of_narrowing = tuning.FIRST_TREE_NARROWING

    def __init__(
        self, method: BoundingMethod, shared: Shared, table: Table, others: Sequence[Tree]
    ) -> None:
        super().__init__(method, shared, table)
        self.account = Account()
        self.may_borrow = True
        self._rivals = [tree for tree in others if "last" in tree.method.queues]

    def receive(self, task: Task, outcome: Findings) -> None:
        """Its narrowing counts in full while halving is on its way to closing the last K."""
        super().receive(task, outcome)
        batch: Batch = task.subject
        if batch.queue == "last" and batch.method is self.method and batch.pieces[0].depth:
            before = self._last_excess(batch.pieces)
            after = self._last_excess(outcome.pieces)
            is_on_its_way = after < tuning.HALVINGS_IN_REACH * (before - after)
            self._worth_of_narrowing = 1.0 if is_on_its_way else tuning.FIRST_TREE_NARROWING

    def _last_excess(self, pieces: Sequence[Piece]) -> float:
        """Return the logarithm of their highest bound at the last K, over its target."""
        first = self._table.upper[:-1].size
        target = float(self._table.targets[-1]) + TINY
        if not 0 < target < math.inf:  # no bound can meet it, or none is needed
            return math.inf
        bounds = (piece.bounds[piece.objectives >= first].max(initial=target) for piece in pieces)
        return math.log(max(bounds, default=target)) - math.log(target)

    def next_task(self, slot: Slot) -> Task | None:
        """While pieces are scarce, queue no task, and leave some for the workers that are idle."""
        waiting = len(self.frontier)
        if slot.idle <= 0 and waiting < tuning.PLENTY_OF_PIECES:
            return None
        is_overtaken = any(
            tree.is_wanted() and tree.account.share > tuning.LEADING_SHARE
            for tree in self._rivals
            if not tree.is_stuck_at_last
        )
        queues = ["earliest"] if is_overtaken else self.method.queues
        return self._take(slot, waiting / max(slot.idle, 1), queues)


def _bound(
    shared: Shared, method: BoundingMethod, request: Request, pieces: list[Piece]
) -> Findings:
    return method.bound(shared, request, pieces)


def _bound_in_combinations(
    shared: Shared, method: BoundingMethod, request: Request, pieces: list[Piece]
) -> Findings:
    """To find a point for some combinations takes a solve, so only the best get one."""
    assert shared.combinations is not None
    findings = method.bound(shared.combined, request, pieces)
    graph = shared.combined.graph
    points = np.hstack([np.zeros((graph.inputs.size, 0)), *findings.points])
    points = points[:, meet_rows(*inequalities(graph.inputs), points, tuning.NEARLY_INSIDE)]
    if points.size:
        with np.errstate(all="ignore"):
            points = points[:, np.unique(residual_norms(graph, points).argmax(axis=1))]
    findings.points = [shared.combinations.lifted(points)]
    return findings
