"""Bound a residual such as `min(z, gradient)` by linear functions of the move.

Such an entry reads one unit of its own. At a fixed point, both that unit's argument and the rest
of the entry are affine in the argument and the output of a *twin*, a unit of the step. If the entry
is then zero on each of the twin's segments, all that is left of it elsewhere is `G move`, plus some
slope of its unit times `D move`. So it lies between the two rows for the least and greatest slope.

Least squares finds all this. Whatever does not fit is charged at the size of the signals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_fov._core.arrays import TINY, Array, Mask
from pyomo_fov._core.margins import PAD, sum_error
from pyomo_fov._graph.dependence import feeding_back
from pyomo_fov._graph.graph import Stage
from pyomo_fov._graph.piecewise import Piecewise
from pyomo_fov._graph.simulate import with_unit_sizes

_NEGLIGIBLE = 1e-9  # a misfit, relative to the entry's own terms
_RIDGE = 1e-12
_NEARLY_BEST = 1e-8  # a squared misfit, which is found by a difference, and so only roughly


class MoveRows(NamedTuple):
    """Each entry is at most one of `matrix @ move` in size, plus `rest @ |(1, x, old state)|`."""

    matrix: Array
    rest: Array


def move_rows(stage: Stage, states: slice) -> MoveRows | None:
    """Return None if the residual has no unit of its own, or an entry is not of this kind."""
    is_own = ~feeding_back(stage, states.stop)
    is_own[: states.stop] = False
    reads = (stage.residual.dense() != 0) & is_own
    if not reads.any() or (reads.sum(axis=1) > 1).any():
        return None
    twins = _Twins(stage, states, is_own)
    rows = []
    for entry, read in enumerate(reads):
        found = twins.rows_for(entry, read)
        if found is None:
            return None
        rows.append(found)
    matrix, rest = map(np.vstack, zip(*rows, strict=True))
    return MoveRows(matrix, PAD * rest @ with_unit_sizes(stage, np.eye(stage.width, states.stop)))


class _Twins:
    """The stage's maps, each with a column for every signal, and what is left of them at rest."""

    def __init__(self, stage: Stage, states: slice, is_own: Mask) -> None:
        self._stage = stage
        self._first = states.stop
        self._arguments, self._errors = np.zeros((2, stage.width, stage.width))
        for layer in stage.layers:
            at = layer.outputs, slice(layer.argument.width)
            self._arguments[at], self._errors[at] = layer.argument.with_error()
        state, self._move_error = stage.state.with_error()
        self._move = state - np.eye(len(state), stage.width, states.start)
        self._residual, self._residual_error = stage.residual.with_error()
        self._scales = np.abs(np.r_[self._arguments, self._move, self._residual]).max(axis=0)
        self._scales[self._scales == 0] = 1.0
        lengths = np.abs(self._move / self._scales).max(axis=1) + TINY
        balanced = self._move / self._scales / lengths[:, None]
        self._to_move = np.linalg.pinv(balanced, _NEGLIGIBLE) / lengths / self._scales[:, None]
        self._candidates = self._first + np.flatnonzero(~is_own[self._first :])
        signals = np.eye(stage.width)
        self._bases = np.stack([self._arguments, signals, signals[[0] * stage.width]], axis=1)
        self._bases = self._bases[self._candidates]  # each twin's argument and output, and 1
        flat = self._without_move(self._bases.reshape(-1, stage.width))
        self._at_rest = flat.reshape(self._bases.shape)
        grams = self._at_rest @ self._at_rest.swapaxes(1, 2)
        self._grams = grams * (1 + _RIDGE * np.eye(3)) + TINY * np.eye(3)

    def rows_for(self, entry: int, read: Mask) -> MoveRows | None:
        """Return its rows, with a `rest` that has a column for every signal."""
        row = self._residual[entry]
        parts = np.array([np.where(read, 0.0, row), self._arguments[read].sum(axis=0)])
        weight = float(row[read].sum())
        rest = self._residual_error[entry].copy()
        slopes = np.zeros(1)
        gain = 0.0
        fitted = np.zeros_like(parts)
        sizes = np.abs(parts)
        if weight:
            if not len(self._candidates):
                return None
            function = self._function(int(read.argmax()))
            slopes = np.unique([function.slopes.min(), function.slopes.max()])
            gain = abs(weight) * slopes[-1]
            best, factors = self._nearest_twin(parts)
            twin = self._candidates[best]
            fitted = factors @ self._bases[best]
            sizes += np.abs(factors) @ np.abs(self._bases[best])
            offset, slope = _at_rest(self._function(twin), factors, function, weight)
            rest[0] += offset
            rest += slope * (np.abs(self._arguments[twin]) + self._errors[twin])
            rest += np.abs(factors[:, 0]) @ [1, gain] * self._errors[twin]
            rest += gain * self._errors[read].sum(axis=0)
        of_move = (parts - fitted) @ self._to_move
        sizes += np.abs(of_move) @ np.abs(self._move)
        lost = np.abs(parts - fitted - of_move @ self._move) + np.abs(of_move) @ self._move_error
        rest += [1, gain] @ (lost + sum_error(len(self._move), then=8) * sizes)
        if (rest / self._scales).max() > _NEGLIGIBLE * ([1, gain] @ sizes / self._scales).max():
            return None
        matrix = of_move[0] + weight * slopes[:, None] * of_move[1]
        return MoveRows(matrix, np.tile(rest, (len(matrix), 1)))

    def _without_move(self, rows: Array) -> Array:
        return np.asarray((rows - rows @ self._to_move @ self._move) / self._scales)

    def _nearest_twin(self, parts: Array) -> tuple[int, Array]:
        """Return a candidate, and both parts' factors on its argument, its output and 1."""
        wanted = self._without_move(parts)
        unit = wanted / (np.abs(wanted).max(axis=1, keepdims=True) + TINY)
        products = self._at_rest @ unit.T
        factors = np.linalg.solve(self._grams, products)
        fits = (factors * products).sum(axis=(1, 2))
        near = np.flatnonzero(~(fits < (1 - _NEARLY_BEST) * fits.max()))
        misfits = np.abs(factors[near].swapaxes(1, 2) @ self._at_rest[near] - unit).max(axis=2)
        best = int(near[misfits.sum(axis=1).argmin()])
        lengths = np.abs(self._at_rest[best]).max(axis=1) + TINY
        return best, np.linalg.lstsq(self._at_rest[best].T / lengths, wanted.T)[0].T / lengths

    def _function(self, signal: int) -> Piecewise:
        layer = next(each for each in self._stage.layers if signal < each.outputs.stop)
        return layer.function[np.array([signal - layer.outputs.start])]


def _at_rest(twin: Piecewise, factors: Array, own: Piecewise, weight: float) -> tuple[float, float]:
    """Bound the entry with no move by `a + b |y|`, where `y` is the twin's argument.

    On each of the twin's segments, the own unit is taken for the line that it starts on there. It
    is off that line by at most its steepest slope times how far its argument leaves that segment.
    """
    ends = np.r_[-np.inf, twin.breaks[:, 0], np.inf]
    own_ends = np.r_[-np.inf, own.breaks[:, 0], np.inf]
    steepest = abs(weight) * float(own.steepest[0])
    found = [np.zeros(2)]
    for p in np.flatnonzero(ends[:-1] < ends[1:]):
        of_y = np.array([[0, 1], [twin.offsets[p, 0], twin.slopes[p, 0]], [1, 0]])
        linear, argument = factors @ of_y  # each is an offset and a slope
        finite = ends[p : p + 2][np.isfinite(ends[p : p + 2])]
        outwards = np.array([-1.0, 1.0])[np.isinf(ends[p : p + 2])]
        reach = np.abs(finite).max()
        inside = finite.mean() + outwards.sum() * (1 + reach)
        q = int(own.segment(np.array([argument @ (1, inside)]))[0])
        values = argument[0] + argument[1] * finite
        beyond = max(own_ends[q] - values.min(), values.max() - own_ends[q + 1], 0.0)
        is_closed = np.isfinite(own_ends[q + (argument[1] * outwards > 0)])
        leaving = abs(argument[1]) * is_closed.any()
        line = linear + weight * (own.slopes[q, 0] * argument + (own.offsets[q, 0], 0))
        sizes = (1, steepest) @ np.abs(factors) @ np.abs(of_y)
        sizes[0] += abs(weight) * np.abs(own.offsets).max() + steepest * np.abs(own.breaks).max()
        sizes[0] += sizes[1] * reach
        off = steepest * np.array([beyond + leaving * reach, leaving])
        found.append(np.abs(line) + off + sum_error(3, then=24) * sizes)
    return tuple(np.max(found, axis=0))
