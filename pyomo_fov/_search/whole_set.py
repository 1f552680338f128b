"""LPs and MILPs on the whole input set, for the earliest K that is still open."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._bounds.forms import propagate_forms
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._search.costs import solver_cost
from pyomo_fov._search.ledger import weaker
from pyomo_fov._search.pieces import Findings, Knowledge, Shared
from pyomo_fov._search.run import Run

_FIRST_NODES, _NODE_GROWTH = 200, 5
_WORK_PER_LP, _WORK_PER_NODE = 15, 10
_START_UP = 0.4  # modelled seconds of other work, after which loading Pyomo is worth it
# The solvers' share of the time, as a multiple of all other work.
_LEAST_SHARE, _MOST_SHARE = 0.02, 4.0
_UNDECIDED_FOR_EQUAL_SHARE = 80


class Solve(NamedTuple):
    function: Callable[..., Findings]
    arguments: tuple[Any, ...]


class WholeSetSolves:
    """Starts one solver task at a time: OBBT up to a K, then a MILP for each open component.

    A MILP that runs out of nodes comes up again with more. The solvers' share of the time starts
    large if few units are undecided, grows when they close a component, and shrinks when not.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._busy, self.spent = run, False, 0.0
        is_linear = run.graph.norm != 2
        self._tightened = 0 if is_linear and run.settings.uses("obbt") else run.graph.iterations
        self._tries: Counter[tuple[int, int]] = Counter()
        self._given_up = np.full(
            run.ledger.upper.shape, not (is_linear and run.settings.uses("milp"))
        )
        self._undecided = np.cumsum([self._undecided_in(k) for k in range(run.graph.iterations)])
        self._share = (_UNDECIDED_FOR_EQUAL_SHARE / (1 + self._undecided[-1])) ** 2
        self._adjust_share(1.0)
        self._unproved: Enclosure | None = None  # from LPs without duals, so for these tasks only

    @property
    def enclosure(self) -> Enclosure:
        return self._unproved or self._run.enclosure

    def budget(self, other_work: float) -> float:
        return self._share * (other_work - _START_UP) - self.spent

    def start(self, other_work: float) -> Solve | None:
        """Return the next task if it fits the budget. With no other work, nodes are unlimited."""
        run, ledger, budget = self._run, self._run.ledger, self.budget(other_work)
        if self._busy or run.solver_failed or budget <= 0:
            return None
        wanted = ledger.open
        wanted[: self._tightened] &= ~self._given_up[: self._tightened]
        if not wanted.any():
            return None
        k = int(wanted.any(axis=1).argmax())
        if k >= self._tightened:
            # Looking a little ahead spreads the cost of building the LP over several K.
            k = min(k + 1 + k // 4, run.graph.iterations) - 1
            task, work = Solve(tighten, (k,)), 2 * _WORK_PER_LP * self._undecided[k]
        else:
            component = int(np.where(wanted[k], ledger.upper[k], -np.inf).argmax())
            nodes = _FIRST_NODES * _NODE_GROWTH ** self._tries[k, component]
            known = ledger.reached[k, component], ledger.witnesses[k].copy()
            task = Solve(solve, (k, component, *known, nodes if budget < np.inf else None))
            work = _WORK_PER_NODE * nodes
        self._busy = bool(self._cost(k, work) <= budget)
        run.statistics[f"whole_set_{task.function.__name__}"] += self._busy
        return task if self._busy else None

    def finish(self, task: Solve, findings: Findings) -> None:
        run, k, open_before = self._run, task.arguments[0], self._run.ledger.open.sum()
        self._busy = False
        self.spent += self._cost(k, findings.work)
        method = weaker(findings.method, "solver_lp") if self._unproved else findings.method
        for objectives, bounds in findings.settled:
            run.ledger.prove(method, bounds, np.divmod(objectives, self._given_up.shape[1]))
        closed_some = run.ledger.open.sum() < open_before
        if task.function is tighten:
            self._tightened = k + 1
            if method == "solver_lp":
                self._unproved = findings.enclosure or self._unproved
            else:
                run.enclosure = findings.enclosure or run.enclosure
            return
        component, nodes = task.arguments[1], task.arguments[-1]
        self._tries[k, component] += 1
        # More nodes cannot help a MILP that did not use those that it had.
        self._given_up[k, component] = nodes is None or findings.work < nodes
        self._adjust_share(1.5 if closed_some else 0.7)

    def _adjust_share(self, factor: float) -> None:
        self._share = min(max(factor * self._share, _LEAST_SHARE), _MOST_SHARE)

    def _cost(self, k: int, work: int) -> float:
        return solver_cost(self._run.graph, k, int(self._undecided[k]), work)

    def _undecided_in(self, k: int) -> int:
        count = 0
        for layer, units in self._run.graph.layers_of(k):
            ranges = self._run.enclosure.units[units]
            count += int(layer.function.undecided(ranges.lower, ranges.upper).sum())
        return count


def tighten(shared: Shared, knowledge: Knowledge, k: int) -> Findings:
    from pyomo_fov._search.solver_tasks import tighten_by_lp  # Pyomo is slow to import

    deadline, enclosure, uses = (
        Deadline(knowledge.seconds),
        knowledge.enclosure.copy(),
        shared.settings.uses,
    )
    if uses("changes") and uses("affine_forms"):  # for the rows on the change between iterations
        propagate_forms(shared.graph.first(k + 1), enclosure, deadline)
    targets = np.where(np.arange(len(knowledge.targets)) <= k, knowledge.targets, np.inf)
    return _findings(
        tighten_by_lp(shared.graph, enclosure, targets, shared.settings, deadline.remaining)
    )


def solve(
    shared: Shared,
    knowledge: Knowledge,
    k: int,
    component: int,
    reached: float,
    witness: Array,
    nodes: int | None,
) -> Findings:
    from pyomo_fov._search.solver_tasks import bound_by_milp

    goal = knowledge.targets[k], reached, witness
    limits = shared.settings, knowledge.seconds, nodes
    return _findings(bound_by_milp(shared.graph, knowledge.enclosure, k, component, *goal, *limits))


def _findings(outcome: Any) -> Findings:
    objectives = np.flatnonzero(outcome.bounds < np.inf)
    return Findings(
        outcome.method,
        settled=[(objectives, outcome.bounds.ravel()[objectives])],
        points=[outcome.points],
        warnings=outcome.warnings,
        solver_failed=outcome.solver_failed,
        work=outcome.work,
        enclosure=outcome.enclosure,
        tally=outcome.tally,
    )
