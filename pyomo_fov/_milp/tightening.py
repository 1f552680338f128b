"""Optimisation-based bound tightening (OBBT), and hull cuts at the root, by LP."""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.piecewise import Piecewise
from pyomo_fov._milp.forms import Forms
from pyomo_fov._milp.formulation import Formulation
from pyomo_fov._milp.relaxation import Relaxation

_WORTHWHILE = 0.01  # the share of a range, or of a bound, that an LP must be able to remove
_CUT_ROUNDS = 5


class Tightening:
    """Solves LPs on a formulation as it grows, and narrows its enclosure with the results.

    `points` collects the inputs at which residual LPs peak: good places to look for a witness.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self.relaxation = Relaxation(formulation.program)
        self.points: list[Array] = []

    def narrow_units(self, function: Piecewise, arguments: Forms, ranges: Interval) -> None:
        """Narrow the range of each unit, for as long as its piece is undecided."""
        ranges.narrow(*arguments.range)
        units = np.flatnonzero(np.not_equal(*function.pieces(ranges.lower, ranges.upper)))
        objectives = Forms.stack([arguments[units], -arguments[units]])
        attained = np.full(len(objectives), -np.inf)
        for place, i in enumerate(units):
            unit, limits = function[i : i + 1], ranges[i : i + 1]
            # The end nearer to a breakpoint is the likelier one to decide the unit.
            offsets = unit.breaks[:, 0] - limits.centre
            for sign in (1, -1) if offsets[np.abs(offsets).argmin()] > 0 else (-1, 1):
                side = place if sign > 0 else place + len(units)
                end = limits.upper[0] if sign > 0 else -limits.lower[0]
                useless = attained[side] >= end - 2 * _WORTHWHILE * limits.radius[0]
                if useless or np.equal(*unit.pieces(limits.lower, limits.upper)):
                    continue
                bound, values = self.relaxation.maximize(objectives, side)
                _narrow(ranges, i, sign, bound)
                if values is not None:
                    attained = np.maximum(attained, objectives.at(values))

    def narrow_residual(self, target: float) -> None:
        """Narrow each signed entry of the last residual that is above the target."""
        objectives, ranges = self._residual()
        attained = np.full(len(objectives), -np.inf)
        bounds = np.concatenate([ranges.upper, -ranges.lower])
        for component in np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds > target)]:
            bound = bounds[component]
            if attained[component] <= max(target, bound - _WORTHWHILE * abs(bound)):
                _, values = self._narrow_component(objectives, ranges, component)
                if values is not None:
                    attained = np.maximum(attained, objectives.at(values))

    def cut_root(self, component: int, target: float, cuts: bool = True) -> float:
        """Bound one signed entry by LP, adding hull cuts while they help. Return the bound."""
        objectives, ranges = self._residual()
        bound, values = self._narrow_component(objectives, ranges, component)
        for _ in range(_CUT_ROUNDS if cuts else 0):
            if values is None or bound <= target or not self._formulation.add_cuts(values):
                break
            before = bound
            bound, values = self._narrow_component(objectives, ranges, component)
            if before - bound < _WORTHWHILE * (before - max(target, 0.0)):
                break
        return bound

    def _residual(self) -> tuple[Forms, Interval]:
        formulation = self._formulation
        ranges = formulation.enclosure.residuals[formulation.iterations - 1]
        ranges.narrow(*formulation.residual.range)
        return formulation.signed_residual, ranges

    def _narrow_component(
        self, objectives: Forms, ranges: Interval, component: int
    ) -> tuple[float, Array | None]:
        bound, values = self.relaxation.maximize(objectives, component)
        negated, entry = divmod(component, len(ranges.lower))
        _narrow(ranges, entry, -1 if negated else 1, bound)
        if values is not None:
            self.points.append(self._formulation.point_at(values))
        return bound, values


def _narrow(ranges: Interval, i: int, sign: int, bound: float) -> None:
    """Record that `sign` times entry `i` is at most `bound`."""
    limits = (-np.inf, bound) if sign > 0 else (-bound, np.inf)
    ranges[i : i + 1].narrow(*np.array(limits))
