"""Proves that OSQP meets a checked bound in double precision too.

The checker's distances bound every state of a run. The recorded step gives the most by which an
iteration from such a state can round. The checker's rule then runs again, with those errors.
Both hold together, by induction on the iterations.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_fov import checker
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.margins import PAD
from pyomo_fov._graph.recording.measured import unmeasured
from pyomo_fov._graph.recording.problem import VerificationProblem
from pyomo_fov._graph.recording.recording import Recording
from pyomo_fov._graph.simulate import stage_rounding, with_unit_sizes


def bound_in_double(
    problem: VerificationProblem, rule: checker.Contraction, measure: Any, iterations: int
) -> float:
    """Bound the measure at one K, with all rounding and the problem's `error`; or infinity."""
    exact = rule.problem
    distances, multipliers = _distances(rule)
    sizes = _state_sizes(exact, distances, multipliers)
    errors, of_residual = _errors(problem, exact, 2 * sizes)
    if not (errors <= sizes).all():
        return math.inf
    of_z, of_y, of_w = np.split(errors, [exact.n, exact.n + exact.m])
    widths = _floats(exact.widths)
    in_z = Fraction(PAD * float(np.linalg.norm(of_z)))
    in_state = Fraction(PAD * float(np.linalg.norm(np.r_[of_z, of_y * widths, of_w / widths])))
    if any(rate.push * in_state > (1 - rate.factor) * most for rate, most in distances):
        return math.inf
    try:
        bound = checker.bound(exact, measure, rule.within(iterations, in_z, in_state))
    except checker.Refusal:
        return math.inf
    return PAD * (float(bound) + (of_residual if measure == "kkt" else 0.0))


def _distances(rule: checker.Contraction) -> tuple[list[tuple[checker.Rate, Fraction]], Fraction]:
    """Return each rate with the most at which a run enters it, and a bound on the multipliers."""
    distances = []
    largest = Fraction(0)
    for tight, (rate, _), *later in rule.runs:
        multipliers, distance = rule.start(tight, rate)
        largest = max(largest, multipliers)
        distances.append((rate, distance))
        for new, limit in later:
            distance = min(distance * rule.gain(rate, new), limit)
            distances.append((new, distance))
            rate = new
    return distances, largest


def _state_sizes(
    exact: checker.Problem, distances: list[tuple[checker.Rate, Fraction]], multipliers: Fraction
) -> Array:
    """Bound each entry of `(z, y, w)` after an exact iteration, in the user's units."""

    def at_optimum(of_x: checker.Matrix, of_y: checker.Matrix) -> Array:
        return _floats(exact.sizes(of_x)) + float(multipliers) * _floats(of_y.lengths())

    away = np.max([float(most) * _floats(rate.unit.lengths()) for rate, most in distances], axis=0)
    widths = _floats(exact.widths)
    z = at_optimum(exact.z_x, exact.z_y) + away[: exact.n]
    y = float(multipliers) + away[exact.n :]
    w = at_optimum(exact.A @ exact.z_x, exact.A @ exact.z_y) + away[exact.n :]
    return PAD * np.r_[z, y / widths, w * widths]


def _errors(
    problem: VerificationProblem, exact: checker.Problem, sizes: Array
) -> tuple[Array, float]:
    """Bound how far a real iteration is from an exact one: in each entry, and in the residual."""
    stage = Recording(unmeasured(problem)).stage(1)
    x = np.maximum(np.abs(_floats(exact.lower)), np.abs(_floats(exact.upper)))
    signals = np.zeros((stage.width, 1))
    signals[: 1 + len(x) + len(sizes), 0] = np.r_[1.0, x, sizes]
    # Each of the two is within this of the stored matrices' result.
    errors = 2 * PAD * stage_rounding(stage, with_unit_sizes(stage, signals))[:, 0]
    return errors[: len(sizes)], float(errors[len(sizes) :].max())


def _floats(vector: Any) -> Array:
    return np.array(vector, dtype=float)
