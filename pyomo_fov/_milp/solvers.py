"""Everything that differs between HiGHS, Gurobi and SCIP, or that surprises in one of them.

Pyomo is imported on first use, so that a run that needs no solver does not wait for it.
"""

from __future__ import annotations

import difflib
import importlib
import importlib.util
import logging
import math
import os
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

from pyomo_fov._core.deadline import NEVER, Deadline
from pyomo_fov._core.errors import ProblemError, SolverError

SMALLEST_COEFFICIENT = 2e-9  # HiGHS and SCIP silently drop those below 1e-9
DEFAULT_TOLERANCE = 1e-6
FINEST_TOLERANCE = 1e-8  # finer ones have led to wrong answers
_GUROBI_SIZE_LIMIT = 10010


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
    if options:
        _check_options(name, options)


def loosest_tolerance(solver: str, options: Mapping[str, Any]) -> float:
    """Return the largest feasibility or optimality tolerance that the options set, or 0."""
    names = [name.lower() for name in _DIALECTS[solver].tolerances]
    return max((float(v) for name, v in options.items() if name.lower() in names), default=0.0)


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
        **(options or {}),
        **(dialect.cautious if cautious else {}),
    }
    with _as_solver_error(solver):
        if solver == "highs" and "threads" in chosen:
            importlib.import_module("highspy").Highs.resetGlobalScheduler(True)
        interface = _new_interface(solver, model)
        results = _solve(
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
        return MilpAnswer("infeasible", None, None, _work(results))
    solved = ending == "convergenceCriteriaSatisfied"
    if not solved and ending not in ("maxTimeLimit", "iterationLimit", "objectiveLimit"):
        raise SolverError(f"{solver} ended with the status {ending!r}; try another solver")
    bound = results.objective_bound
    return MilpAnswer(
        "optimal" if solved else "stopped",
        bound if bound is not None and math.isfinite(bound) else None,
        results.incumbent_objective,
        _work(results),
    )


class PersistentLp:
    """Maximises one objective after another over a growing set of Pyomo rows, from the last basis.

    It runs on HiGHS whichever solver takes the MILPs: SCIP gives no duals through Pyomo, and
    Gurobi's licence may limit the size.
    """

    def __init__(self) -> None:
        import pyomo.environ as pyo

        self._model = pyo.ConcreteModel()
        self._interface = _new_interface("highs", self._model)
        self._interface.config.auto_updates.update_parameters = True
        self._weights: list[Any] = []
        self._seconds_spent = 0.0
        self.work = 0

    def add_rows(self, rows: Sequence[Any]) -> None:
        self._interface.add_constraints(list(rows))

    def aim_at(self, variables: Sequence[Any]) -> None:
        """Choose the variables that the next objectives weigh."""
        import pyomo.environ as pyo

        model, highs = self._model, self._interface._solver_model
        model.del_component("goal")
        model.goal = pyo.Block()
        model.goal.weight = pyo.Param(range(len(variables)), initialize=0.0, mutable=True)
        self._weights = list(model.goal.weight.values())
        terms = [w * v for w, v in zip(self._weights, variables, strict=True)]
        model.goal.objective = pyo.Objective(expr=pyo.quicksum(terms), sense=pyo.maximize)
        highs.setOptionValue("output_flag", False)
        basis = highs.getBasis()  # Pyomo discards it along with the old objective
        self._interface.set_objective(model.goal.objective)
        if basis.valid and len(basis.col_status) == highs.getNumCol():
            highs.setBasis(basis)

    def maximize(self, weights: Sequence[float], deadline: Deadline) -> tuple[Any, Any] | None:
        """Return the optimal values by variable and the duals by row, if HiGHS finds them."""
        for parameter, weight in zip(self._weights, weights, strict=True):
            parameter.set_value(weight)
        with _as_solver_error("highs"):
            for strategy in (4, 1):  # primal simplex suits a new objective; dual is more robust
                results = _solve(
                    self._interface,
                    self._model,
                    self._seconds_spent + deadline.remaining,  # its clock runs on across solves
                    solver_options={"output_flag": False, "simplex_strategy": strategy},
                )
                self._seconds_spent = results.timing_info.highs_time
                self.work += _work(results)
                if results.termination_condition.name == "convergenceCriteriaSatisfied":
                    return results.solution_loader.get_vars(), results.solution_loader.get_duals()
                self._interface._solver_model.clearSolver()
        return None


def _new_interface(solver: str, model: Any) -> Any:
    """Return a Pyomo solver that has read the model, if it can do so ahead of the solve."""
    import pyomo.environ  # noqa: F401  (registers the solvers)
    from pyomo.contrib.solver.common.factory import SolverFactory

    interface = SolverFactory(_DIALECTS[solver].interface)
    if solver != "scip":
        interface.set_instance(model)
    if solver == "highs":
        for update in interface.config.auto_updates:
            interface.config.auto_updates[update] = False
    return interface


def _solve(interface: Any, model: Any, seconds: float, **config: Any) -> Any:
    quirk = {"highs": _stopping_on_ctrl_c, "scip_direct": _without_pipes}.get(interface.name)
    with quirk(interface) if quirk else nullcontext():
        results = interface.solve(
            model,
            time_limit=min(seconds, 1e9),
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **config,
        )
    if results.termination_condition.name == "interrupted":  # Gurobi and SCIP swallow Ctrl-C
        raise KeyboardInterrupt
    return results


@contextmanager
def _stopping_on_ctrl_c(interface: Any) -> Iterator[None]:
    """HiGHS turns a KeyboardInterrupt into an error, so stop it first and pass the signal on."""
    handler = signal.getsignal(signal.SIGINT)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (callable(handler) and in_main_thread):
        yield
        return
    signals, logger = [], logging.getLogger(type(interface).__module__)
    was_disabled = logger.disabled

    def cancel(*arguments: Any) -> None:
        signals.append(arguments)
        logger.disabled = True  # Pyomo does not know the status that follows, and says so
        interface._solver_model.cancelSolve()

    signal.signal(signal.SIGINT, cancel)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        logger.disabled = was_disabled
        if signals:
            handler(*signals[0])


@contextmanager
def _without_pipes(_: Any) -> Iterator[None]:
    """Discard SCIP's output. It holds the GIL, so it would hang once Pyomo's pipe is full."""
    from pyomo.common import tee

    mode = tee.OVERRIDE_CAPTURE_OUTPUT
    tee.OVERRIDE_CAPTURE_OUTPUT = tee.CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with tee.redirect_fd(1, os.devnull, False), tee.redirect_fd(2, os.devnull, False):
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


@contextmanager
def _as_solver_error(solver: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if getattr(error, "errno", None) == _GUROBI_SIZE_LIMIT:
            raise SolverError(
                "the model is above the 2,000 variables or rows that Gurobi's bundled licence "
                "allows: install a full licence, or use the solver highs, which has no limit"
            ) from error
        raise SolverError(f"{solver} failed ({error}); try another solver") from error


def _work(results: Any) -> int:
    names = "simplex_iteration_count", "mip_node_count", "IterCount", "NodeCount", "NNodes"
    return 1 + sum(max(int(getattr(results.extra_info, name, 0)), 0) for name in names)


def _check_options(solver: str, options: Mapping[str, Any]) -> None:
    """Try each option on an empty model, since HiGHS would ignore a wrong one."""
    with _as_solver_error(solver):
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
        if (solver, name) == ("highs", "objective_bound"):
            raise ProblemError("solver_options: objective_bound makes HiGHS report wrong bounds")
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
