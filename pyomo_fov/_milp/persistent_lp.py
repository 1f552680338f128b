"""An LP that keeps its basis from one objective to the next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_fov._core.deadline import Deadline
from pyomo_fov._milp.interface import as_solver_error, new_interface, solve_with, work_of

# Primal simplex suits a new objective. Dual is more robust, and presolve can call a row that nearly
# repeats a bound infeasible.
_ATTEMPTS = (
    {"simplex_strategy": 4, "presolve": "choose"},
    {"simplex_strategy": 1, "presolve": "off"},
)


class PersistentLp:
    """Maximises one objective after another over a growing set of Pyomo rows, from the last basis.

    It runs on HiGHS whichever solver takes the MILPs: SCIP gives no duals through Pyomo, and
    Gurobi's licence may limit the size.
    """

    def __init__(self) -> None:
        import pyomo.environ as pyo

        self._model = pyo.ConcreteModel()
        self._interface = new_interface("highs", self._model)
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
        with as_solver_error("highs"):
            for options in _ATTEMPTS:
                results = solve_with(
                    self._interface,
                    self._model,
                    self._seconds_spent + deadline.remaining,  # its clock runs on across solves
                    solver_options={"output_flag": False, **options},
                )
                self._seconds_spent = results.timing_info.highs_time
                self.work += work_of(results)
                if results.termination_condition.name == "convergenceCriteriaSatisfied":
                    return results.solution_loader.get_vars(), results.solution_loader.get_duals()
                self._interface._solver_model.clearSolver()
        return None
