"""A run that is said to miss is run again by the checker."""

import copy
import json
from functools import cache

import numpy as np
import osqp
import pytest
from scipy import sparse

import pyomo_fov as fov
from pyomo_fov import checker
from pyomo_fov._questions.proof.prover import exact_problem
from tests.checker.files import BOX, PROBLEMS, TOLERANCE, valid, verdict_of
from tests.checker.test_refusals import change, kind_of, places, refusal


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    @cache
    def answer_and_file(kind):
        answer = fov.smallest_iterations(
            PROBLEMS[kind](), TOLERANCE, proof=True, time_limit=6, risk=0.5, confidence=0.5
        )
        path = tmp_path_factory.mktemp(kind) / "proof.json"
        fov.save_proof(answer, path)
        return answer.at_least, json.loads(path.read_text())

    return lambda kind: copy.deepcopy(answer_and_file(kind))


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_file_shows_that_one_iteration_less_than_is_needed_misses(kind, saved, tmp_path):
    needed, document = saved(kind)
    verdict = verdict_of(document, tmp_path)
    assert verdict.accepted
    assert f"another run, with K={needed - 1} " in verdict.lines[-2]
    assert " 0.001 " in verdict.lines[-2]


@pytest.mark.parametrize("kind", PROBLEMS)
def test_no_run_misses_at_the_proved_k(kind, saved, tmp_path):
    _, document = saved(kind)
    document["witness"]["iterations"] = document["iterations"]
    assert "is not shown to miss" in refusal(document, tmp_path)


@pytest.mark.parametrize(
    ("kind", "key", "value", "cause"),
    [
        ("osqp", "x", [0, 0], "is not shown to miss"),
        ("osqp", "x", [1 + 1e-15, 0], "not inside the set"),
        ("triangle", "x", [1, -0.59], "not inside the set"),
        ("osqp", "misses", 1, "is not shown to miss"),
        ("osqp", "iterations", 0, "at least 1"),
        ("osqp", "iterations", 10**6, "witness.iterations: expected a number"),
        ("osqp", "multipliers", [], "must be null"),
        ("gradient", "multipliers", None, "is not shown to miss"),
        ("gradient", "multipliers", [[0, 1e3]], "has an infeasible point"),
    ],
)
def test_a_wrong_witness_is_refused(kind, key, value, cause, saved, tmp_path):
    _, document = saved(kind)
    document["witness"][key] = value
    assert cause in refusal(document, tmp_path)


def test_anything_else_in_place_of_a_part_of_a_witness_is_refused(saved, tmp_path):
    paths = {kind_of(path): path for path in places(saved("gradient")[1])}.values()
    parts = {path[:end] for path in paths if path[0] == "witness" for end in range(1, 5)}
    for path in sorted(parts, key=str):
        for junk in ("\x1b[2J", True, {"split": []}, [[[]]], float("nan"), 1e31):
            _, document = saved("gradient")
            change(document, path, lambda _, junk=junk: junk)
            assert refusal(document, tmp_path).isprintable()


@pytest.mark.parametrize("change", [{"tolerance": 1.0}, {"error": 0}, {"iterations": 1000}])
def test_a_weaker_claim_keeps_its_witness(change, saved, tmp_path):
    assert verdict_of(saved("osqp")[1] | change, tmp_path).accepted


def test_a_run_that_is_too_long_to_check_gives_way_to_a_shorter_one(monkeypatch, tmp_path):
    monkeypatch.setattr(checker.Witness, "longest", lambda problem: 2)
    answer = fov.smallest_iterations(PROBLEMS["osqp"](), TOLERANCE, proof=True, risk=0.5)
    fov.save_proof(answer, tmp_path / "proof.json")
    assert checker.check_file(tmp_path / "proof.json").document["witness"]["iterations"] == 2


def test_a_miss_by_cost_alone_is_shown_beside_a_large_multiplier(tmp_path):
    family = fov.qp(np.diag([1, 0.1]), q=[-1e4, 0], q_x=[[0], [0.1]], z_min=-1, z_max=1)
    measure = fov.Tolerance(violation=1e-2, cost=1e-3)
    problem = fov.projected_gradient(family, fov.Box([-1], [1]), step=1, measure=measure)
    answer = fov.smallest_iterations(problem, 1.0, proof=True, time_limit=6, risk=0.5)
    fov.save_proof(answer, tmp_path / "proof.json")
    line = checker.check_file(tmp_path / "proof.json").lines[-2]
    # At x = 1 the cost is 0.05 * 0.81**K above the optimum.
    assert "with K=18 " in line
    assert "false that z breaks no limit by more than 0.01, and costs at most 0.001 above" in line


@pytest.mark.parametrize("iterations", [1, 2, 9])
def test_the_checker_finds_the_residual_of_the_real_osqp(iterations):
    x = [0.9, -0.7]
    q, l, u = BOX.at(np.array(x))
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(BOX.P), q, sparse.csc_matrix(BOX.A), l, u, rho=1.5, sigma=0.05,
        scaling=0, adaptive_rho=False, check_termination=0, max_iter=iterations, verbose=False,
    )  # fmt: skip
    info = solver.solve(raise_error=False).info
    document = valid("osqp")
    run = checker.Witness(exact_problem(document), document["qp"], x, iterations)
    assert float(run.least("kkt", None)) == pytest.approx(max(info.prim_res, info.dual_res))


def test_the_checker_finds_the_residual_of_projected_gradient():
    x = np.array([0.9, -0.7])
    document = valid("gradient")
    step = document["algorithm"]["step"][0]
    q = BOX.at(x)[0]
    z = np.zeros(2)
    for _ in range(3):
        v = z - step * (BOX.P @ z + q)
        z = np.clip(v, -1, 1)
    run = checker.Witness(exact_problem(document), document["qp"], x.tolist(), 3)
    residual = np.abs(BOX.P @ z + q + (v - z) / step).max()
    assert float(run.least("kkt", None)) == pytest.approx(residual)
