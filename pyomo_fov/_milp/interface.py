"""Call a solver through Pyomo, and work around what surprises in each interface.

Pyomo is imported on first use, so that a run that needs no solver does not wait for it.
"""

from __future__ import annotations

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pyomo_fov._core.errors import SolverError

_GUROBI_SIZE_LIMIT = 10010
_GUROBI_LIMITS = (10, 16, 17)  # statuses: on solutions, work and memory


def new_interface(name: str, model: Any) -> Any:
    """Return the Pyomo solver of this name, with the model read if it can do so ahead of time."""
    import pyomo.environ  # noqa: F401  (registers the solvers)
    from pyomo.contrib.solver.common.factory import SolverFactory

    interface = SolverFactory(name)
    if name != "scip_direct":
        interface.set_instance(model)
    if name == "gurobi_persistent":  # a gurobi.env file may have set a cutoff
        interface._solver_model.Params.OutputFlag = 0
        interface._solver_model.Params.Cutoff = "default"
    if name == "highs":
        for update in interface.config.auto_updates:
            interface.config.auto_updates[update] = False
    return interface


def solve_with(interface: Any, model: Any, seconds: float, **config: Any) -> Any:
    """Return Pyomo's results, with no solution loaded. Raise KeyboardInterrupt after Ctrl-C."""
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
def as_solver_error(solver: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _began_with_ctrl_c(error):  # Pyomo's capture of output fails if it is interrupted
            raise KeyboardInterrupt from None
        if getattr(error, "errno", None) == _GUROBI_SIZE_LIMIT:
            raise SolverError(
                "the model is above the 2,000 variables or rows that Gurobi's bundled licence "
                "allows: install a full licence, or use the solver highs, which has no limit"
            ) from error
        raise SolverError(f"{solver} failed ({error}); try another solver") from error


def _began_with_ctrl_c(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def met_a_limit(interface: Any, ending: str) -> bool:
    """Say whether a solve was stopped with a valid bound. Pyomo knows only some of the limits."""
    if ending in ("maxTimeLimit", "iterationLimit", "objectiveLimit"):
        return True
    if interface.name == "gurobi_persistent":
        return interface._solver_model.Status in _GUROBI_LIMITS
    if interface.name == "highs":
        return interface._solver_model.getModelStatus().name.endswith("Limit")
    return interface._solver_model.getStatus().endswith("limit")


def work_of(results: Any) -> int:
    """Count a solve's simplex iterations and nodes."""
    names = "simplex_iteration_count", "mip_node_count", "IterCount", "NodeCount", "NNodes"
    return 1 + sum(max(int(getattr(results.extra_info, name, 0)), 0) for name in names)
