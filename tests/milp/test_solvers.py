import importlib.util
import os
import signal
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_fov as fov
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._milp.forms import Forms, Row
from pyomo_fov._milp.persistent_lp import PersistentLp
from pyomo_fov._milp.program import Program
from pyomo_fov._milp.relaxation import Relaxation
from pyomo_fov._milp.solvers import require_solver, solve_milp
from tests.milp.problems import PACKAGES, needs


def market_split():
    """A small MILP that no solver finishes."""
    A = np.random.default_rng(0).integers(100, size=(7, 60)).tolist()
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(60), domain=pyo.Binary)
    m.miss = pyo.Var(range(7), bounds=(0, 1e4))
    m.rows = pyo.Constraint(
        range(7), rule=lambda m, i: sum(a * m.z[j] for j, a in enumerate(A[i])) + m.miss[i] == 1500
    )
    m.cost = pyo.Objective(expr=sum(m.miss.values()))
    return m


def test_a_missing_solver_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(fov.SolverError, match=r'extra "scip".*: pip install pyscipopt$'):
        require_solver("scip")


@pytest.mark.parametrize(
    ("solver", "name"), [("highs", "random_seed"), ("gurobi", "MIPFocus"), ("scip", "limits/nodes")]
)
def test_options_are_checked(solver, name, capfd):
    needs(solver)
    require_solver(solver, {name: 1})
    with pytest.raises(fov.ProblemError, match=f"did you mean '{name}'"):
        require_solver(solver, {name + "x": 1})
    with pytest.raises(fov.ProblemError, match="does not accept 'many'"):
        require_solver(solver, {name: "many"})
    assert capfd.readouterr().out == ""


def test_gurobis_size_limit_is_explained():
    needs("gurobi")
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(2001), domain=pyo.Binary)
    m.count = pyo.Objective(expr=sum(m.z.values()))
    try:
        solve_milp(m, "gurobi")
    except fov.SolverError as error:
        message = str(error)
    else:
        pytest.skip("this licence has no size limit")
    assert "2,000 variables" in message
    assert "highs" in message


@pytest.mark.parametrize("solver", PACKAGES)
def test_ctrl_c_ends_a_solve(solver):
    needs(solver)
    model, deadline = market_split(), Deadline(60)
    # From another process, since a solver need not let Python's threads run.
    pressing = subprocess.Popen(["sh", "-c", f"sleep 0.7; kill -INT {os.getpid()}"])
    with pytest.raises(KeyboardInterrupt):
        solve_milp(model, solver, deadline)
    pressing.wait()
    assert not deadline.passed
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_talkative_scip_neither_hangs_nor_prints(capfd):
    needs("scip")
    talkative = {"display/verblevel": 4, "display/freq": 1}
    answer = solve_milp(market_split(), "scip", node_limit=500, options=talkative)
    assert answer.status == "stopped"
    assert capfd.readouterr() == ("", "")


def random_lp(size):
    rng = np.random.default_rng(0)
    model, program = pyo.ConcreteModel(), Program()
    point = program.add_box(model, -np.ones(size), np.ones(size))
    rows = [Row(np.arange(size), rng.normal(size=size), -0.2, 0.2) for _ in range(2 * size)]
    program.add_rows(model, "rows", rows)
    return model, program, point


def test_the_basis_outlives_a_new_objective():
    _, program, point = random_lp(30)
    relaxation = Relaxation(program)
    first, _ = relaxation.maximize(point[:1], 0)
    cold = relaxation.work
    nearly = point[:1] - point[1:2].scaled(np.array([1e-5]))
    assert relaxation.maximize(nearly, 0)[0] == pytest.approx(first, abs=1e-4)
    assert relaxation.work - cold < cold / 5


def test_an_lp_bound_holds_whatever_duals_the_solver_gives(monkeypatch):
    _, program, point = random_lp(6)
    _, optimum = Relaxation(program).maximize(point, 0)
    honest, rng = PersistentLp.maximize, np.random.default_rng(0)

    def noisy(*arguments):
        values, duals = honest(*arguments)
        return values, {row: dual + 0.001 * rng.normal() for row, dual in duals.items()}

    monkeypatch.setattr(PersistentLp, "maximize", noisy)
    relaxation = Relaxation(program)
    bounds = [relaxation.maximize(point, 0)[0] for _ in range(20)]
    assert optimum[0] <= min(bounds) < 1


def test_a_dropped_coefficient_moves_into_the_limit():
    model, program = pyo.ConcreteModel(), Program()
    point = program.add_box(model, -np.ones(2), np.ones(2))
    rows = [Row(np.arange(2), np.array([1e20, 1e10]), -np.inf, 0.0)]
    rows += Forms.of_variables(np.arange(1), np.zeros(1), np.full(1, np.nan)).within(0.0, 0.0)
    assert program.add_rows(model, "rows", rows) == 1
    assert 1e-10 <= Relaxation(program).maximize(point, 0)[0] < 2e-10
