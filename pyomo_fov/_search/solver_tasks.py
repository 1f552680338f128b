"""The LP and MILP work that a strategy can ask for, here or in a worker, on any box of inputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import SolverError
from pyomo_fov._graph.graph import Graph
from pyomo_fov._graph.simulate import simulate
from pyomo_fov._milp.formulation import Formulation
from pyomo_fov._milp.maximum import Goal, prove_maximum
from pyomo_fov._milp.program import CannotBuild
from pyomo_fov._milp.set_lp import SetLp
from pyomo_fov._milp.tightening import Tightening
from pyomo_fov._search.ledger import weaker
from pyomo_fov._search.settings import Settings
from pyomo_fov._solvers.choice import Tally, using
from pyomo_fov._solvers.isolation import OutOfTime, isolated


@dataclass
class Outcome:
    """What a task found out about its box.

    Attributes:
        bounds: A table like the ledger's: inf where nothing was proved, and -inf all over if the
            box misses the set.
        method: What `bounds` rests on, beyond the enclosure that was given: `"lp"`,
            `"solver_lp"` or `"milp"`.
        enclosure: A narrowed copy, which rests on the LPs but never on a MILP.
        points: Candidate witnesses, one to a column. There may be none.
        work: Solves, simplex iterations and nodes, which do not depend on the machine's speed.
    """

    bounds: Array
    enclosure: Enclosure
    points: Array
    method: str = "lp"
    warnings: list[str] = field(default_factory=list)
    solver_failed: bool = False
    work: int = 0
    tally: Tally = field(default_factory=Counter)


def tighten_by_lp(
    graph: Graph, enclosure: Enclosure, targets: Array, settings: Settings, seconds: float
) -> Outcome:
    """Narrow the undecided units stage by stage, and the residuals that are above `targets[k]`."""
    above = np.flatnonzero(~(enclosure.residuals.magnitude.max(axis=1) <= targets))

    def task(formulation: Formulation, tightening: Tightening, outcome: Outcome) -> None:
        residuals = outcome.enclosure.residuals
        try:
            for k in range(above.max(initial=-1) + 1):
                formulation.add_iteration(tightening)
                tightening.narrow_residual(targets[k])
        finally:
            outcome.bounds = np.hstack([residuals.upper, -residuals.lower])

    return _perform(task, graph, enclosure, settings, seconds, binaries=False)


def bound_by_milp(
    graph: Graph,
    enclosure: Enclosure,
    k: int,
    component: int,
    target: float,
    reached: float,
    warm_point: Array | None,
    settings: Settings,
    seconds: float,
    node_limit: int | None = None,
) -> Outcome:
    """Bound one signed component of stage `k`, down to `target` or to the gap above its maximum.

    `reached` is a value that the component takes in this box, or -inf.
    """

    def task(formulation: Formulation, tightening: Tightening, outcome: Outcome) -> None:
        for _ in range(k + 1):
            formulation.add_iteration()
        root = tightening.cut_root(component, target, cuts=settings.uses("cuts"))
        outcome.bounds[k, component] = root
        if root <= target:
            return

        def replay(values: Array) -> float:
            tightening.points.append(formulation.point_at(values))
            *_, (stage, signals) = simulate(graph.first(k + 1), tightening.points[-1][:, None])
            residual = stage.residual(signals)
            return float(np.append(residual, -residual)[component])

        warm = warm_point is not None and settings.uses("warm_start")
        if warm_point is not None and warm:
            formulation.set_values(warm_point)
        proof = prove_maximum(
            formulation.block,
            formulation.program,
            formulation.signed_residual[[component]],
            goal_of(settings, target, reached, cutoff=True, node_limit=node_limit),
            replay,
            warm_start=warm,
        )
        outcome.warnings, outcome.solver_failed = proof.warnings, proof.failed
        outcome.work = proof.work
        if proof.bound < root:
            outcome.bounds[k, component], outcome.method = proof.bound, "milp"

    return _perform(task, graph, enclosure, settings, seconds, binaries=True)


def goal_of(
    settings: Settings, target: float, reached: float, cutoff: bool, node_limit: int | None = None
) -> Goal:
    return Goal(
        solver=settings.solver,
        options=settings.solver_options,
        gap=settings.gap,
        target=float(target),
        reached=float(reached),
        cutoff=cutoff,
        decide=settings.tolerance is not None,
        node_limit=node_limit,
    )


def _perform(
    task: Callable[[Formulation, Tightening, Outcome], None],
    graph: Graph,
    enclosure: Enclosure,
    settings: Settings,
    seconds: float,
    binaries: bool,
) -> Outcome:
    deadline = Deadline(seconds)
    bounds = np.full((graph.iterations, 2 * graph.residual_size), np.inf)
    outcome = Outcome(bounds, enclosure.copy(), np.zeros((graph.inputs.size, 0)))
    with using(settings.solvers()) as solvers:  # this may be a worker, so it counts for itself
        try:
            outcome = isolated(
                lambda: _filled(outcome, task, graph, settings, deadline, binaries), deadline
            )
        except OutOfTime:
            pass
        except SolverError as error:
            outcome.warnings, outcome.solver_failed = [str(error)], True
    return replace(outcome, tally=solvers.tally)


def _filled(
    outcome: Outcome,
    task: Callable[[Formulation, Tightening, Outcome], None],
    graph: Graph,
    settings: Settings,
    deadline: Deadline,
    binaries: bool,
) -> Outcome:
    """Give the task an empty model. However it ends, keep what it has found."""
    box, tightening = outcome.enclosure.inputs, None
    try:
        if not graph.inputs.is_box and SetLp(graph.inputs, box.lower, box.upper).is_empty():
            outcome.bounds.fill(-np.inf)
            return outcome
        changes = settings.uses("changes")
        formulation = Formulation(
            None, graph, outcome.enclosure, binaries=binaries, changes=changes
        )
        formulation.program.deadline = deadline
        tightening = Tightening(formulation)
        task(formulation, tightening, outcome)
    except CannotBuild:
        pass
    except SolverError as error:
        outcome.warnings, outcome.solver_failed = [str(error)], True
    if tightening is not None:
        outcome.points = np.column_stack([outcome.points, *tightening.points])
        outcome.work += tightening.relaxation.work
        if tightening.relaxation.rests_on_solver:
            outcome.method = weaker(outcome.method, "solver_lp")
    return outcome
