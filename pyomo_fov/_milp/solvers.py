"""What HiGHS, Gurobi and SCIP call each option, and one way to solve a MILP on any of them."""

from __future__ import annotations

import difflib
import importlib
import importlib.util
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from pyomo_fov._core.deadline import NEVER, Deadline
from pyomo_fov._core.errors import ProblemError, SolverError
from pyomo_fov._milp.interface import (
    as_solver_error,
    met_a_limit,
    new_interface,
    solve_with,
    work_of,
)
from pyomo_fov._milp.options import refuse_unsafe, within

SMALLEST_COEFFICIENT = 2e-9  # HiGHS and SCIP silently drop those below 1e-9
DEFAULT_TOLERANCE = 1e-6
FINEST_TOLERANCE = 1e-8  # finer ones have led to wrong answers


@dataclass(frozen=True)
class _Dialect:
    """A solver's names for what we ask of all three."""

    interface: str
    module: str
    node_limit: str
    stop_at_value: str
    tolerances: tuple[str, ...]
    always: Mapping[str, Any]
    cautious: Mapping[str, Any]


_DIALECTS = {
    "highs": _Dialect(
        interface="highs",
        module="highspy",
        node_limit="mip_max_nodes",
        stop_at_value="objective_target",
        tolerances=("mip_feasibility_tolerance",),
        always={
            "output_flag": False,
            # These solve MILPs of their own, during which HiGHS does not notice Ctrl-C.
            "mip_heuristic_run_rins": False,
            "mip_heuristic_run_rens": False,
            "mip_heuristic_run_root_reduced_cost": False,
        },
        cautious={"presolve": "off", "mip_detect_symmetry": False},
    ),
    "gurobi": _Dialect(
        interface="gurobi_persistent",
        module="gurobipy",
        node_limit="NodeLimit",
        stop_at_value="BestObjStop",
        tolerances=("FeasibilityTol", "IntFeasTol", "OptimalityTol"),
        always={"OutputFlag": 0},
        cautious={"Presolve": 0, "Cuts": 0, "NumericFocus": 3},
    ),
    "scip": _Dialect(
        interface="scip_direct",
        module="pyscipopt",
        node_limit="limits/totalnodes",
        stop_at_value="limits/primal",
        tolerances=("numerics/feastol",),
        always={"display/verblevel": 0, "separating/maxroundsroot": 5},  # or it cuts for minutes
        cautious={"presolving/maxrounds": 0, "separating/maxroundsroot": 0},
    ),
}
SOLVER_MODULES = {name: dialect.module for name, dialect in _DIALECTS.items()}


@dataclass(frozen=True)
class MilpAnswer:
    """What a solver claims, to within its tolerances.

    Attributes:
        status: `"stopped"` means by a limit on time, nodes or the objective.
        bound: The dual bound, or None if the solver has none.
        incumbent: The objective of the best point, which is then loaded into the model.
        work: Simplex iterations and nodes.
    """

    status: Literal["optimal", "infeasible", "stopped"]
    bound: float | None
    incumbent: float | None
    work: int


def require_solver(name: str, options: Mapping[str, Any] | None = None) -> None:
    """Say what to install if the solver is missing, and refuse an option that it does not have."""
    dialect = _DIALECTS.get(name)
    if dialect is None:
        raise ProblemError(f"solver must be one of {', '.join(_DIALECTS)}; got {name!r}")
    if importlib.util.find_spec(dialect.module) is None:
        extra = "" if name == "highs" else f' (the extra "{name}")'
        raise SolverError(f"the solver {name}{extra} is missing: pip install {dialect.module}")
    if name == "gurobi":
        _require_licence()
    if options:
        refuse_unsafe(name, options)
        _check_options(name, options)


def solve_milp(
    model: Any,
    solver: str = "highs",
    deadline: Deadline = NEVER,
    *,
    gap: float = 0.0,
    options: Mapping[str, Any] | None = None,
    warm_start: bool = False,
    node_limit: int | None = None,
    stop_at_value: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    cautious: bool = False,
) -> MilpAnswer:
    """Solve a bounded Pyomo model whose objective is of order one or more, printing nothing.

    Raise SolverError if the solver fails, and KeyboardInterrupt after Ctrl-C.

    Args:
        gap: Relative to the incumbent.
        warm_start: Start from the values of the integer variables, which must all have one.
        stop_at_value: Stop at the first point that is this good.
        cautious: Switch off presolve and its like, for a second try after a wrong answer.
    """
    require_solver(solver)
    dialect = _DIALECTS[solver]
    chosen = {
        **dialect.always,
        **dict.fromkeys(dialect.tolerances, tolerance),
        **({} if node_limit is None else {dialect.node_limit: node_limit}),
        **({} if stop_at_value is None else {dialect.stop_at_value: stop_at_value}),
        **within(solver, options or {}, deadline.remaining),
        **(dialect.cautious if cautious else {}),
    }
    with as_solver_error(solver):
        if solver == "highs" and "threads" in chosen:
            importlib.import_module("highspy").Highs.resetGlobalScheduler(True)
        interface = new_interface(dialect.interface, model)
        results = solve_with(
            interface,
            model,
            deadline.remaining,
            rel_gap=gap,
            abs_gap=0.0,
            warmstart_discrete_vars=warm_start,
            solver_options=chosen,
        )
        if results.incumbent_objective is not None:
            results.solution_loader.load_vars()
    ending = results.termination_condition.name
    if ending in ("provenInfeasible", "infeasibleOrUnbounded"):
        return MilpAnswer("infeasible", None, None, work_of(results))
    solved = ending == "convergenceCriteriaSatisfied"
    if not (solved or met_a_limit(interface, ending)):
        raise SolverError(f"{solver} ended with the status {ending!r}; try another solver")
    bound = results.objective_bound
    return MilpAnswer(
        "optimal" if solved else "stopped",
        bound if bound is not None and math.isfinite(bound) else None,
        results.incumbent_objective,
        work_of(results),
    )


@cache
def _require_licence() -> None:
    gurobi = importlib.import_module("gurobipy")
    try:
        gurobi.Env(params={"OutputFlag": 0}).dispose()
    except gurobi.GurobiError as error:
        raise SolverError(
            f"gurobi has no valid licence ({error}): install one, or use the solver highs"
        ) from None


def _check_options(solver: str, options: Mapping[str, Any]) -> None:
    """Try each option on an empty model, since HiGHS would ignore a wrong one."""
    with as_solver_error(solver):
        module = importlib.import_module(_DIALECTS[solver].module)
        if solver == "highs":
            empty = module.Highs()
            empty.silent()
            known, set_option = dir(empty.getOptions()), empty.setOptionValue
        elif solver == "gurobi":
            empty = module.Model(env=module.Env(params={"OutputFlag": 0}))
            known, set_option = dir(module.GRB.Param), empty.setParam
        else:
            empty = module.Model()
            known, set_option = list(empty.getParams()), empty.setParam
    for name, value in options.items():
        try:
            accepted = getattr(set_option(name, value), "name", None) != "kError"
        except Exception:  # each solver has error classes of its own
            accepted = False
        if not accepted and name in known:
            raise ProblemError(f"solver_options: {solver} does not accept {value!r} for {name}")
        if not accepted:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise ProblemError(f"solver_options: {solver} has no option {name!r}{hint}")
