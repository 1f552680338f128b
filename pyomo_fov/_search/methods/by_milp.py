"""The paper's method for one K, on the whole set: OBBT, hull cuts, and a MILP.

It wins where many inputs reach few units. A MILP that runs out of nodes comes up again with more.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_fov._core.arrays import Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import SolverError
from pyomo_fov._milp.solvers.choice import using
from pyomo_fov._milp.solvers.isolation import OutOfTime, isolated_stream
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.costs import solver_cost, solver_work
from pyomo_fov._search.branching.method import BoundingMethod, Findings, Request, Shared
from pyomo_fov._search.branching.pieces import Piece


class ByMilp(BoundingMethod):
    name = "solve"
    queues = ("earliest",)
    start_up = tuning.MILP_START_UP
    calls_a_solver = True

    def is_usable(self, shared: Shared) -> bool:
        return shared.graph.norm != 2 and any(map(shared.settings.uses, ("obbt", "milp")))

    def roots(self, shared: Shared, objectives: Indices) -> list[Indices]:
        stages = objectives // shared.graph.objective_count
        return np.split(objectives, 1 + np.flatnonzero(np.diff(stages)))

    def promise(self, shared: Shared) -> float:
        return min(tuning.UNDECIDED_FOR_EQUAL_SHARE / (1.0 + shared.undecided[-1]), 1.0) ** 2

    def benefit_of_the_doubt(self, shared: Shared) -> float:
        return tuning.MILP_BENEFIT_OF_THE_DOUBT if self.promise(shared) == 1 else 0.0

    def expected_cost(self, shared: Shared, piece: Piece) -> float:
        k = int(piece.objectives[0]) // shared.graph.objective_count
        work = solver_work(shared.undecided[k], _nodes_for(piece))
        return solver_cost(shared.graph, k, shared.undecided[k], work)

    def bound(self, shared: Shared, request: Request, pieces: Sequence[Piece]) -> Findings:
        from pyomo_fov._search.methods.milp_task import solve_stage  # Pyomo is slow to import

        (piece,) = pieces
        deadline = Deadline(request.seconds)
        nodes = _nodes_for(piece)
        tried = replace(piece, stalls=piece.stalls + 1)
        work = partial(solve_stage, shared, request, tried, nodes, deadline)
        found = [Findings("interval", [tried])]
        with using(shared.settings.solvers()) as solvers:  # in a worker it must count for itself
            try:
                found.append(isolated_stream(work, found.append, deadline))
            except OutOfTime:
                pass
            except SolverError as error:
                found[-1].warnings = [str(error)]
                found[-1].solver_failed = True
        findings = replace(found[-1], tally=solvers.tally)
        if findings.pieces and _nodes_for(tried) > tuning.MOST_NODES:
            findings.settle(findings.pieces.pop())
        return findings


def _nodes_for(piece: Piece) -> int:
    return int(tuning.FIRST_NODES * tuning.NODE_GROWTH**piece.stalls)
