"""Proves a bound on the residual at each K, for a proximal gradient method with a schedule.

An iteration with the step size `t` multiplies the length of the KKT residual by at most
`|I - t P|`, whatever the step size before it was. See docs/proofs/gradient.md.
"""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.algebra.fit import length
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.margins import PAD, UNDERFLOW, eigenvalue_error, rounding_error, sum_error
from pyomo_fov._problems.algorithms.composite import Composite
from pyomo_fov._problems.algorithms.theorems import ScheduledGradient
from pyomo_fov._rates.claims import Claim
from pyomo_fov._rates.norms.steady import NoRate, enclosed, require_time
from pyomo_fov._rates.prover import RateContext, RateProver
from pyomo_fov._rates.tails import Listed

_SUMS_IN_A_STEP = 8  # a clip between moving limits is a sum of two units, each of a longer sum


class ScheduledProver(RateProver):
    @staticmethod
    def applies(subject: RateContext) -> bool:
        """Any other measure, and limits that may cross, would have changed the residual."""
        method = subject.algorithm
        is_kkt = method is not None and subject.problem.residual is method.residual
        is_exact = subject.recording.error is None
        return is_kkt and is_exact and subject.theorem(ScheduledGradient) is not None

    def __init__(self, subject: RateContext) -> None:
        theorem = subject.theorem(ScheduledGradient)
        assert theorem is not None
        cost = theorem.cost
        require_time(len(cost.q), subject.deadline)
        # Until the first iteration is over, the state may stand for a start that is not affine.
        enclosure = enclosed(subject.recording.graph(2), subject.domain)
        region = subject.domain.region
        x = Interval(region.lower, region.upper)[: cost.q_x.shape[1]]
        step_sizes = np.array(theorem.step_sizes[1:])
        values = np.linalg.eigvalsh(cost.P)
        ends = (
            values[[0, -1]] + np.array([-1, 1]) * eigenvalue_error(len(values)) * abs(values).max()
        )
        scaled = np.outer(step_sizes, ends)
        factors = (np.abs(1 - scaled) + rounding_error(2) * (1 + np.abs(scaled))).max(axis=1)
        gains = np.abs(cost.P).sum(axis=1).max() + 1 / step_sizes  # from the move to the residual
        errors = _step_errors(cost, x.magnitude, step_sizes)

        size = enclosure.states[1:].magnitude.max()
        error = errors[0] @ (1, size)
        level = length(enclosure.residuals[1].magnitude) + 3 * gains[0] * error
        bounds = [np.inf, np.inf]
        for t, factor, gain, (fixed, per_size) in zip(
            step_sizes[1:], factors[1:], gains[1:], errors[1:], strict=True
        ):
            move = t * level + (1 + factor) * error
            size = PAD * (size + move + fixed + per_size * size)
            error = fixed + per_size * size
            level = PAD * factor / t * move
            bounds.append(PAD * (level + 3 * gain * error))
        listed = np.fmin(bounds, np.inf)
        if not listed.min() < length(enclosure.residuals[1].magnitude):
            raise NoRate("no part of the schedule is sure to shorten the residual")
        self.claims = [Claim(Listed(listed))]


def _step_errors(cost: Composite, x: Array, step_sizes: Array) -> Array:
    """Bound the length of each step's rounding, as `a + b * size` for a state of that size."""
    n = len(cost.q)
    limits = np.zeros(n)
    if cost.box is not None:
        for ends, slopes in ((cost.box.l, cost.box.l_x), (cost.box.u, cost.box.u_x)):
            limits += np.where(np.isfinite(ends), np.abs(ends) + np.abs(slopes) @ x, 0.0)
    pull = length(np.abs(cost.q) + np.abs(cost.q_x) @ x + cost.lam)
    fixed = length(limits) + step_sizes * pull
    per_size = n**0.5 + step_sizes * length(np.abs(cost.P).sum(axis=1))
    rounding = _SUMS_IN_A_STEP * sum_error(n + len(x), then=8)
    return rounding * np.column_stack([fixed, per_size]) + UNDERFLOW
