"""LPs and MILPs on the whole input set, for the earliest K that is still open."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._bounds.forms import propagate_forms
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._search.costs import solver_cost
from pyomo_fov._search.pieces import Knowledge, Shared
from pyomo_fov._search.run import Run

if TYPE_CHECKING:
    from pyomo_fov._search.solver_tasks import Outcome

_FIRST_NODES, _NODE_GROWTH = 200, 5
_WORK_PER_LP, _WORK_PER_NODE = 15, 10


class WholeSetSolves:
    """Proposes one solver task at a time: OBBT up to a K, then a MILP for each open component.

    A MILP that runs out of nodes comes up again with more.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._tightened = 0 if run.settings.uses("obbt") else run.graph.iterations
        self._tries: Counter[int] = Counter()
        self._given_up = np.full(run.ledger.upper.shape, not run.settings.uses("milp"))
        self._undecided = np.cumsum([self._undecided_in(k) for k in range(run.graph.iterations)])

    def propose(self, alone: bool) -> tuple[float, tuple[Any, ...]] | None:
        """Return the expected cost and the task. With nothing else to do, nodes are unlimited."""
        run, ledger = self._run, self._run.ledger
        wanted = ledger.open
        wanted[: self._tightened] &= ~self._given_up[: self._tightened]
        if run.solver_failed or not wanted.any():
            return None
        k = int(wanted.any(axis=1).argmax())
        if k >= self._tightened:
            # Looking a little ahead spreads the cost of building the LP over several K.
            k = min(k + 1 + k // 4, run.graph.iterations) - 1
            return self._cost(k, 2 * _WORK_PER_LP * self._undecided[k]), (tighten, k)
        component = int(np.where(wanted[k], ledger.upper[k], -np.inf).argmax())
        nodes = _FIRST_NODES * _NODE_GROWTH ** self._tries[k * wanted.shape[1] + component]
        known = ledger.reached[k, component], ledger.witnesses[k].copy()
        task = solve, k, component, *known, None if alone else nodes
        return self._cost(k, _WORK_PER_NODE * nodes), task

    def take_in(self, task: tuple[Any, ...], outcome: Outcome | None) -> float:
        """Record the outcome, or None for a task that was lost. Return the cost."""
        run, k = self._run, task[1]
        if outcome is None:
            run.solver_failed = True
            return 0.0
        run.solver_failed |= outcome.solver_failed
        for message in outcome.warnings:
            run.warn(message)
        run.ledger.offer(outcome.points)
        run.ledger.prove(outcome.method, outcome.bounds)
        if task[0] is tighten:
            run.enclosure, self._tightened = outcome.enclosure, k + 1
        else:
            component, nodes = task[2], task[-1]
            self._tries[k * self._given_up.shape[1] + component] += 1
            # More nodes cannot help a MILP that did not use those that it had.
            self._given_up[k, component] = nodes is None or outcome.work < nodes
        return self._cost(k, outcome.work)

    def _cost(self, k: int, work: int) -> float:
        return solver_cost(self._run.graph, k, int(self._undecided[k]), work)

    def _undecided_in(self, k: int) -> int:
        count = 0
        for layer, units in self._run.graph.layers_of(k):
            ranges = self._run.enclosure.units[units]
            count += int(np.not_equal(*layer.function.pieces(ranges.lower, ranges.upper)).sum())
        return count


def tighten(shared: Shared, knowledge: Knowledge, k: int) -> Outcome:
    from pyomo_fov._search.solver_tasks import tighten_by_lp  # Pyomo is slow to import

    deadline = Deadline(knowledge.seconds)
    enclosure = _with_changes(shared, knowledge, k, deadline)
    targets = np.where(np.arange(len(knowledge.targets)) <= k, knowledge.targets, np.inf)
    return tighten_by_lp(shared.graph, enclosure, targets, shared.settings, deadline.remaining)


def solve(
    shared: Shared,
    knowledge: Knowledge,
    k: int,
    component: int,
    reached: float,
    witness: Array,
    nodes: int | None,
) -> Outcome:
    from pyomo_fov._search.solver_tasks import bound_by_milp

    return bound_by_milp(
        shared.graph,
        knowledge.enclosure,
        k,
        component,
        knowledge.targets[k],
        reached,
        witness,
        shared.settings,
        knowledge.seconds,
        nodes,
    )


def _with_changes(shared: Shared, knowledge: Knowledge, k: int, deadline: Deadline) -> Enclosure:
    """Return a copy of the enclosure with ranges for the rows on the change between iterations."""
    enclosure = knowledge.enclosure.copy()
    if shared.settings.uses("changes") and shared.settings.uses("affine_forms"):
        propagate_forms(shared.graph.first(k + 1), enclosure, deadline)
    return enclosure
