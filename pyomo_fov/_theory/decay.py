"""Carry bounds forward: from a residual to the length of its move, down the rate, and back.

How residuals and moves depend on each other is read off the graph, so a built-in algorithm and a
user's are treated alike. Tables have a row for each stage and hold bounds on absolute values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure, Interval
from pyomo_fov._core.arrays import EPSILON, Array
from pyomo_fov._core.graph import Graph
from pyomo_fov._core.trace import stage_rounding
from pyomo_fov._theory.contraction import Contraction

_PAD = 1 + 1e-8  # for the rounding in the norms and inverses computed here
_NEGLIGIBLE = 1e-9  # relative size of a singular value or a misfit
_SWEEPS = 3
_GUESSES = 6


@dataclass(frozen=True, eq=False)
class Decayed:
    """Bounds on each entry of the known stages' moves and residuals.

    Through the horizon, `norms` bounds each residual's largest entry, and `travel` the sum of the
    lengths.
    """

    moves: Array
    residuals: Array
    norms: Array
    travel: float


class BoxNorm:
    """Bounds `|matrix @ v|`, given a row of bounds on the entries of `v`."""

    def __init__(self, matrix: Array) -> None:
        gram = matrix.T @ matrix
        self._gram, self._largest = np.abs(gram), np.linalg.eigvalsh(gram)[-1]

    def __call__(self, bounds: Array) -> Array:
        by_entries = (bounds @ self._gram * bounds).sum(axis=-1)
        return _PAD * np.sqrt(np.fmin(by_entries, self._largest * (bounds**2).sum(axis=-1)))


class _Fit:
    """Writes one linear map of the signals as `matrix` times another, plus a misfit.

    Whatever does not fit is charged at the signals' full size, so a poor fit is weak but valid.
    """

    def __init__(self, target: Array, source: Array) -> None:
        columns = _nonzero(np.abs(source).max(axis=0))
        rows = _nonzero(np.abs(source / columns).max(axis=1))
        scaled = source / columns / rows[:, None]
        self.matrix = np.linalg.lstsq(scaled.T, (target / columns).T, _NEGLIGIBLE)[0].T / rows
        terms = np.abs(target) + np.abs(self.matrix) @ np.abs(source)
        self._misfit = np.abs(target - self.matrix @ source) + (len(source) + 2) * EPSILON * terms
        used = source.any(axis=0) | target.any(axis=0)
        self.is_exact = bool((self._misfit <= _NEGLIGIBLE * terms.max(axis=0))[:, used].all())

    def error(self, magnitudes: Array, source_rounding: Array) -> Array:
        return self._misfit @ magnitudes + np.abs(self.matrix) @ source_rounding


class _LengthFit(_Fit):
    """A fit to the residual of a vector whose norm bounds a length."""

    def __init__(self, target: Array, residual: Array) -> None:
        super().__init__(target, residual)
        self._norm = BoxNorm(self.matrix)

    def length(self, residuals: Array, magnitudes: Array, rounding: Array) -> Array:
        return self._norm(residuals) + np.linalg.norm(self.error(magnitudes, rounding))


class Decay:
    """A rate, prepared for one graph whose stages repeat."""

    def __init__(self, graph: Graph, contraction: Contraction) -> None:
        self._graph, self._stage, self._rate = graph, graph.stages[-1], contraction
        state, residual = self._stage.state.dense(), self._stage.residual.dense()
        self._kept = kept = contraction.inner.any(axis=0)
        move = state - np.eye(graph.state_size, self._stage.width, graph.state_signals.start)
        weighted = contraction.metric @ move
        self._to_residual, self._to_move = _Fit(residual, move[kept]), _Fit(move[kept], residual)
        self._to_length = _LengthFit(weighted, residual)
        self._move_norm = BoxNorm(contraction.metric[:, kept])

        # The next length is bounded through `ahead`, or else taken as a map of the new state.
        self._left_out = np.zeros_like(weighted)
        if contraction.ahead is not None:
            ahead = contraction.ahead @ move
        else:
            states, units = graph.state_signals, slice(graph.state_signals.stop, None)
            ahead = weighted[:, states] @ state
            ahead[:, : states.start] += weighted[:, : states.start]
            self._left_out[:, units] = np.abs(weighted[:, units])
            self._left_out += np.abs(weighted[:, states]) @ self._stage.state.error
        self._to_next_length = _LengthFit(ahead, residual)

        # What a move of length 1 allows in each entry of itself, the next move and the residual.
        unit_ball = np.linalg.inv(contraction.inner[:, kept])
        self._move_gain = _PAD * np.linalg.norm(unit_ball, axis=1)
        self._next_move_gain = _PAD * self._spread(unit_ball)[kept]
        self._residual_gain = _PAD * np.linalg.norm(self._to_residual.matrix @ unit_ball, axis=1)

    @property
    def bounds_residual(self) -> bool:
        """Whether the residual is a linear map of the move, and so vanishes with it."""
        return self._to_residual.is_exact

    def carry(self, enclosure: Enclosure, residuals: Array, horizon: int) -> Decayed:
        """Tighten bounds on the first residuals, and continue them through `horizon` stages."""
        first, kept, known = self._rate.first, self._kept, len(residuals)
        moves, norms = np.full((known, len(kept)), np.inf), np.full(horizon, np.inf)
        decayed = Decayed(moves, residuals.copy(), norms, np.inf)
        if known <= first:
            return decayed
        states = enclosure.states[first : known + 1, kept]
        x = enclosure.inputs[: self._graph.parameter_size].magnitude
        # Rounding grows with the iterates, and they grow by the moves. So guess how far they
        # travel, and accept the guess once the bounds that follow from it stay within it.
        guess, state = 0.0, np.zeros(len(kept))  # what is not kept is never read
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_GUESSES):
                state[kept] = states[0].magnitude + guess * self._move_gain
                magnitudes = self._magnitudes(x, state)
                swept = self._sweep(states, residuals[first:], magnitudes, horizon - first)
                if swept.travel <= guess:
                    moves[first:, kept], norms[first:] = swept.moves, swept.norms
                    decayed.residuals[first:] = swept.residuals
                    return replace(decayed, travel=swept.travel)
                guess = 2 * swept.travel
        return decayed

    def _sweep(
        self, states: Interval, residuals: Array, magnitudes: Array, horizon: int
    ) -> Decayed:
        """Return bounds that hold while no signal is above its magnitude."""
        rate, known = self._rate, len(residuals)
        rounding = stage_rounding(self._stage, magnitudes)
        of_state, of_residual = np.split(rounding, [self._graph.state_size])
        slack, of_state = rate.slack(of_state), of_state[self._kept]

        rise, fall = states.upper[1:] - states.lower[:-1], states.upper[:-1] - states.lower[1:]
        moves = _PAD * np.maximum(rise, fall)
        error = self._to_move.error(magnitudes, of_residual) + of_state
        _lower(moves, _PAD * residuals @ np.abs(self._to_move.matrix).T + error)
        lengths = rate.lengths_from_radius(horizon, slack)
        _lower(lengths[:known], self._to_length.length(residuals, magnitudes, of_residual) + slack)
        following = self._to_next_length.length(residuals, magnitudes, of_residual) + slack
        following += np.linalg.norm(self._left_out @ magnitudes)
        _lower(lengths[1 : known + 1], following[: horizon - 1])

        def step(last: float, own: float) -> float:
            return min(own, rate.factor * last + slack)

        for _ in range(_SWEEPS):
            _lower(lengths[:known], self._move_norm(moves))
            lengths[:] = list(accumulate(lengths.tolist(), step))
            reach = lengths[:, None] + slack
            _lower(moves, reach[:known] * self._move_gain)
            _lower(moves[1:], reach[: known - 1] * self._next_move_gain + 2 * of_state)

        error = self._to_residual.error(magnitudes, of_state) + of_residual
        tighter = np.fmin(residuals, reach[:known] * self._residual_gain + error)
        _lower(tighter, _PAD * moves @ np.abs(self._to_residual.matrix).T + error)
        norms = np.fmin(reach[:, 0] * self._residual_gain.max() + error.max(), np.inf)
        _lower(norms[:known], tighter.max(axis=1))
        return Decayed(moves, tighter, norms, float(reach.sum()))

    def _magnitudes(self, x: Array, state: Array) -> Array:
        """Bound the absolute value of every signal, given those of `x` and the state."""
        signals = np.concatenate([[1.0], x, state])
        for layer in self._stage.layers:
            argument = _PAD * abs(layer.argument.matrix) @ signals
            outputs = np.maximum(layer.function(argument), -layer.function(-argument))
            signals = np.concatenate([signals, _PAD * outputs])
        return signals

    def _spread(self, unit_ball: Array) -> Array:
        """Bound how far apart the new states are, if the old ones differ by a point of a ball.

        A unit changes by between 0 and `steepest` times the change in its argument: half of that
        follows the argument, and the other half is an independent error.
        """
        stage = self._stage
        linear, loose = np.zeros((stage.width, len(unit_ball))), np.zeros(stage.width)
        linear[self._graph.state_signals][self._kept] = unit_ball
        for layer in stage.layers:
            half, argument = layer.function.steepest / 2, layer.argument(linear)
            error = abs(layer.argument.matrix) @ loose[: layer.argument.width]
            linear[layer.outputs] = half[:, None] * argument
            loose[layer.outputs] = half * (np.linalg.norm(argument, axis=1) + 2 * error)
        return np.linalg.norm(stage.state(linear), axis=1) + abs(stage.state.matrix) @ loose


def _lower(bounds: Array, others: Array) -> None:
    """Keep the smaller bounds, in place. NaN, from zero times infinity, says nothing."""
    np.fmin(bounds, others, out=bounds)


def _nonzero(scales: Array) -> Array:
    return np.where(scales > 0, scales, 1.0)
