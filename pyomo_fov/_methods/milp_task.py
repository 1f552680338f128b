"""The part of `by_milp` that needs Pyomo."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_fov._blocks.formulation import Formulation
from pyomo_fov._blocks.maximum import Goal, Proof, prove_norm
from pyomo_fov._blocks.obbt import Tightening
from pyomo_fov._blocks.writer import CannotBuild
from pyomo_fov._bounds.sweep import propagate_forms
from pyomo_fov._branching.method import Knowledge, Shared
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import SolverError
from pyomo_fov._graph.simulate import residual_norms
from pyomo_fov._ledger.ledger import weaker
from pyomo_fov._ledger.settings import Settings


@dataclass
class Solved:
    """Bounds on one stage's signed residuals. `work` counts solves, iterations and nodes."""

    bounds: Array
    rests_on: str = "lp"
    proof: Proof = field(default_factory=Proof)
    points: list[Array] = field(default_factory=list)
    work: int = 0


def solve_stage(shared: Shared, knowledge: Knowledge, k: int, nodes: int) -> Solved:
    """Build the model through stage `k` and solve it. However that ends, keep what was proved."""
    graph, enclosure, uses = (
        shared.graph.first(k + 1),
        shared.enclosure.copy(),
        shared.settings.uses,
    )
    deadline, target = Deadline(knowledge.seconds), float(knowledge.targets[k])
    residuals, proof, tightening = enclosure.residuals[k], Proof(), None

    def by_lps() -> Array:
        return np.concatenate([residuals.upper, -residuals.lower])

    def replay(point: Array) -> float:
        points.append(point)
        return float(residual_norms(graph, point[:, None])[k, 0])

    if uses("changes") and uses("affine_forms"):  # for the rows on the change between iterations
        propagate_forms(graph, enclosure, deadline)
    try:
        model = Formulation(None, graph, enclosure, binaries=uses("milp"), changes=uses("changes"))
        model.writer.deadline, tightening = deadline, Tightening(model)
        points = tightening.points
        for _ in range(k + 1):
            model.add_iteration(tightening if uses("obbt") else None)
        if uses("obbt"):
            tightening.narrow_residual(target)
        if uses("cuts") and by_lps().max() > target:
            tightening.cut_root(int(by_lps().argmax()), target)
        if uses("milp") and by_lps().max() > target:
            goal = goal_of(shared.settings, target, knowledge.reached, nodes)
            proof = prove_norm(
                model, goal, replay, knowledge.witness if uses("warm_start") else None
            )
    except CannotBuild:
        pass
    except SolverError as error:
        proof = Proof(warnings=[str(error)], failed=True)

    found = Solved(np.fmin(by_lps(), proof.bound), proof=proof, work=proof.work)
    if tightening is not None:
        found.points = [point[:, None] for point in tightening.points]
        found.work += tightening.relaxation.work
        found.rests_on = "solver_lp" if tightening.relaxation.rests_on_solver else "lp"
    if proof.bound < by_lps().max():
        found.rests_on = weaker(found.rests_on, "milp")
    return found


def goal_of(settings: Settings, target: float, reached: float, nodes: int | None = None) -> Goal:
    return Goal(
        solver=settings.solver,
        options=settings.solver_options,
        gap=settings.gap,
        target=float(target),
        reached=float(reached),
        decide=settings.tolerance is not None,
        node_limit=nodes,
    )
