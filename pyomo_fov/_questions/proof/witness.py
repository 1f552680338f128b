"""Write an answer's worst run for a proof file: rule 9 of docs/proofs/checker.md."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_fov import checker
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.sets.polyhedron import Polyhedron
from pyomo_fov._milp.programs.extent import analyse
from pyomo_fov._questions.limit.answer import IterationLimit
from pyomo_fov._questions.proof.cuts import Cuts
from pyomo_fov._questions.proof.floats import SlackSides, pairs
from pyomo_fov._questions.proof.prover import Proof

_INWARDS = 1e-8  # of the way to the centre, since the checker allows no row to be missed
_MARGINS = (1e-15, 1e-13, 1e-11, 1e-8)  # of the terms of a slack


def witness_of(
    proof: Proof, limit: IterationLimit, parameters: Polyhedron
) -> dict[str, Any] | None:
    """Return a run that the checker confirms to miss, one iteration short of the needed K.

    If that would take the checker too long, it is the longest run that would not.
    """
    problem = proof.rule.problem
    iterations = min(limit.at_least - 1, checker.Witness.longest(problem))
    if proof.cold is not None or iterations < 1:
        return None
    statement = proof.statement
    x = limit.result[iterations].x
    if not parameters.is_box:
        x = x + _INWARDS * (analyse(parameters).centre - x)
    x = np.clip(x, statement["set"]["lower"], statement["set"]["upper"])
    try:
        least, multipliers = least_measure(problem, statement, x, iterations, limit.tolerance)
    except checker.Refusal:
        return None
    if least <= limit.tolerance:
        return None
    claim = {"iterations": iterations, "misses": limit.tolerance}
    return {**claim, "x": x.tolist(), "multipliers": multipliers}


def least_measure(
    problem: checker.Problem, statement: dict[str, Any], x: Array, iterations: int, enough: float
) -> tuple[Fraction, list[list[Any]] | None]:
    """Return the checker's lower bound on the measure of a run, and the multipliers for it."""
    run = checker.Witness(problem, statement["qp"], x.tolist(), iterations)
    least = run.least(statement["measure"], None)
    if least <= enough:  # the run may still miss by its cost
        for multipliers in _nearly_optimal(problem, x):
            with suppress(checker.Refusal):
                return run.least(statement["measure"], multipliers), multipliers
    return least, None


def _nearly_optimal(problem: checker.Problem, x: Array) -> Iterator[list[list[Any]]]:
    """Give multipliers that leave a little room in every row, and then ones that leave more."""
    sides = SlackSides(problem)
    cuts = Cuts(sides)
    optimal = cuts.multipliers(x[None])
    limits = np.abs(np.nan_to_num(sides.limits(x[None]), posinf=0, neginf=0)).max(axis=0)
    terms = limits + np.abs(sides.G) @ np.abs(optimal)
    for margin in _MARGINS if np.isfinite(terms).all() else ():
        multipliers = cuts.multipliers(x[None], margin * terms)[:, 0]
        if np.isfinite(multipliers).all():
            yield pairs(sides.by_side(multipliers))
