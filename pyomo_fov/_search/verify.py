"""The package's main function."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_fov._bounds.interval import propagate_intervals
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.result import Certificate, Result, Status
from pyomo_fov._graph.problem import VerificationProblem, problem_hash
from pyomo_fov._graph.trace import confirm, trace
from pyomo_fov._milp.domain import domain_of
from pyomo_fov._milp.feasibility import infeasibility_warning
from pyomo_fov._milp.solvers import require_solver
from pyomo_fov._search.auto import run_auto
from pyomo_fov._search.ledger import METHODS, Targets
from pyomo_fov._search.run import Run
from pyomo_fov._search.settings import checked_settings

_SECONDS_TO_CONFIRM = 0.2
_SECONDS_TO_LOAD_PYOMO = 2.5


def verify(
    problem: VerificationProblem,
    iterations: int | None = None,
    *,
    solver: str = "highs",
    gap: float = 0.05,
    time_limit: float | None = None,
    tolerance: float | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    solver_options: Mapping[str, Any] | None = None,
    strategy: str = "auto",
    without: Collection[str] = (),
    seed: int = 0,
    resume: Result | None = None,
    on_progress: Callable[[Result], None] | None = None,
    _targets: Targets | None = None,
) -> Result:
    """Bracket the worst-case residual after each of `K = 1..iterations` iterations.

    Ctrl-C ends the run and returns the brackets so far, with the status `"interrupted"`.

    Args:
        solver: `"highs"`, `"gurobi"` or `"scip"`.
        gap: A K is closed when `upper <= (1 + gap) * lower`.
        time_limit: Seconds for the whole call. The brackets are valid whenever it ends.
        tolerance: Only decide whether the last K's residual is at most this; see `Result.verdict`.
        workers: The number of processes, or of tasks to keep running on `executor`.
        executor: Any `concurrent.futures` executor to run the tasks on.
        solver_options: Passed to the MILP solver under its own names.
        strategy: `"auto"`, `"paper"` for the paper's method, or `"vanilla"` for its plain MILP.
        without: Techniques to switch off, for an ablation.
        seed: For the witness search.
        resume: An earlier result for the same problem, whose bounds are trusted and kept.
        on_progress: Called with the result so far, at most twice a second.
    """
    settings = checked_settings(
        solver=solver,
        gap=gap,
        time_limit=time_limit,
        tolerance=tolerance,
        workers=workers,
        solver_options=solver_options,
        strategy=strategy,
        without=without,
        seed=seed,
    )
    deadline = Deadline(settings.time_limit)
    if not isinstance(problem, VerificationProblem):
        raise ProblemError(f"verify needs a VerificationProblem, not a {type(problem).__name__}")
    iterations = problem.iterations if iterations is None else iterations
    if iterations is None:
        raise ProblemError("iterations is missing: say how many iterations to verify")
    require_solver(solver, solver_options)

    # The products here are too small for BLAS threads to pay; more cores go to `workers`.
    with threadpool_limits(1, user_api="blas"):
        graph = trace(problem, iterations, deadline.share(0.5), least=len(_traced(resume)))
        domain = domain_of(problem, graph)
        run = Run(
            problem, iterations, graph, domain, settings, deadline, executor, on_progress, _targets
        )
        if resume is not None:
            _take_over(run, resume)
        try:
            confirm(problem, graph, domain.sample(run.rng, 1)[:, 0], deadline.share(0.3))
            propagate_intervals(graph, run.enclosure)
            run.ledger.prove_enclosure("interval", run.enclosure)
            spare = deadline.share(0.2 if deadline.remaining > _SECONDS_TO_LOAD_PYOMO else 0.0)
            if message := infeasibility_warning(problem, domain, spare):
                run.warn(message)
            _strategy(strategy)(run)
            confirm(problem, graph, run.ledger.witnesses[-1], Deadline(_SECONDS_TO_CONFIRM))
        except KeyboardInterrupt:
            return run.result("interrupted")
        return run.result(_why_open(run, iterations))


def _strategy(name: str) -> Callable[[Run], None]:
    if name == "auto":
        return run_auto
    from pyomo_fov._search import sequential  # Pyomo is slow to import

    return sequential.run_paper if name == "paper" else sequential.run_vanilla


def _traced(result: Result | None) -> list[Certificate]:
    return [certificate for certificate in result or () if certificate.method != "untraced"]


def _take_over(run: Run, earlier: Result) -> None:
    """Start from the witnesses and bounds of an earlier result."""
    known = _traced(earlier)
    if len(known) > run.graph.iterations:
        raise ProblemError(
            f"resume holds {len(known)} iterations but this run has {run.graph.iterations}, "
            "so some would be lost; raise iterations"
        )
    if earlier.problem_hash != problem_hash(run.problem, run.graph.first(len(known))):
        raise ProblemError("resume is the result of a different problem")
    run.ledger.offer(np.array([run.graph.join(c.x, c.start) for c in known]).T)
    for method in METHODS:
        rows = [c.iteration - 1 for c in known if c.method == method]
        if rows:
            run.ledger.prove(method, np.array([[known[k].upper] for k in rows]), rows)
    run.notes += [note for note in earlier.notes if note not in run.notes]


def _why_open(run: Run, iterations: int) -> Status:
    if run.deadline.passed or run.graph.iterations < iterations:
        return "time_limit"
    if run.solver_failed:
        return "solver_failed"
    return "open" if run.settings.without else "precision_limit"
