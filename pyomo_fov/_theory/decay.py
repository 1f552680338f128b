"""Carry bounds forward: from a residual to the length of its move, down the rate, and back.

How residuals and moves depend on each other is read off the graph, so a built-in algorithm and a
user's are treated alike. Tables have a row for each stage and hold bounds on absolute values.
"""

from __future__ import annotations

from dataclasses import dataclass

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
    """Bounds on each entry of the known moves and residuals, and on each residual's norm."""

    moves: Array
    residuals: Array
    norms: Array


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
        self.is_exact = bool(
            (self._misfit <= _NEGLIGIBLE * terms.max(axis=0, initial=0))[:, used].all()
        )

    def error(self, magnitudes: Array, source_rounding: Array) -> Array:
        return self._misfit @ magnitudes + np.abs(self.matrix) @ source_rounding


class _NormFit(_Fit):
    """A fit to the residual of a vector whose norm is wanted, and which may be off by `blur`."""

    def __init__(self, target: Array, residual: Array, blur: Array | None = None) -> None:
        super().__init__(target, residual)
        self._norm = BoxNorm(self.matrix)
        if blur is not None:
            self._misfit += blur

    def norms(self, residuals: Array, magnitudes: Array, rounding: Array) -> Array:
        return self._norm(residuals) + np.linalg.norm(self.error(magnitudes, rounding))


class Decay:
    """A rate, prepared for one graph whose stages repeat.

    Each move has two *sizes*: its length, and the length of its light entries alone.
    """

    def __init__(self, graph: Graph, contraction: Contraction) -> None:
        self._graph, self._stage, self._rate = graph, graph.stages[-1], contraction
        self._kept = kept = contraction.kept
        state, residual = self._stage.state.dense(), self._stage.residual.dense()
        move = state - np.eye(graph.state_size, self._stage.width, graph.state_signals.start)
        weighted, light = contraction.metric @ move, slice(contraction.light.count)
        self._to_residual, self._to_move = _Fit(residual, move[kept]), _Fit(move[kept], residual)
        self._to_length = _NormFit(weighted, residual)
        self._to_ahead = None
        if contraction.ahead is not None:
            self._to_ahead = _NormFit(contraction.ahead @ move, residual)

        # The next move, as far as it is a linear map of the new state.
        states = graph.state_signals
        following = weighted[:, states] @ state
        following[:, : states.start] += weighted[:, : states.start]
        blur = 2 * np.abs(weighted[:, states]) @ self._stage.state.error
        blur[:, states.stop :] += np.abs(weighted[:, states.stop :])
        parts = slice(None), light
        self._to_next = [_NormFit(following[rows], residual, blur[rows]) for rows in parts]
        self._of_moves = [BoxNorm(contraction.metric[rows][:, kept]) for rows in parts]

        # How large each entry of a move and of the residual can be, for each unit of either size.
        unit_ball = np.linalg.inv(contraction.inner[:, kept])
        balls = unit_ball[:, light.stop :], unit_ball[:, light]
        self._move_gains, self._residual_gains = (
            _PAD * np.array([np.linalg.norm(matrix @ ball, axis=1) for ball in balls])
            for matrix in (np.eye(len(unit_ball)), self._to_residual.matrix)
        )

    @property
    def bounds_residual(self) -> bool:
        """Whether the residual is a linear map of the move, and so vanishes with it."""
        return self._to_residual.is_exact

    def carry(self, enclosure: Enclosure, residuals: Array, horizon: int) -> Decayed:
        """Tighten bounds on the first residuals, and continue them through `horizon` stages."""
        first, kept, known = self._rate.first, self._kept, len(residuals)
        moves, norms = np.full((known, len(kept)), np.inf), np.full(horizon, np.inf)
        decayed = Decayed(moves, residuals.copy(), norms)
        if known <= first:
            return decayed
        states = enclosure.states[first : known + 1, kept]
        x = enclosure.inputs[: self._graph.parameter_size].magnitude
        # Rounding grows with the iterates, and they grow by the moves. So guess how far they
        # travel, and accept the guess once the bounds that follow from it stay within it.
        guess, state = np.zeros(kept.sum()), np.zeros(len(kept))  # what is not kept is never read
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_GUESSES):
                state[kept] = states[0].magnitude + guess
                magnitudes = self._magnitudes(x, state)
                swept, travel = self._sweep(states, residuals[first:], magnitudes, horizon - first)
                if (travel <= guess).all():
                    moves[first:, kept], norms[first:] = swept.moves, swept.norms
                    decayed.residuals[first:] = swept.residuals
                    break
                guess = 2 * travel
        return decayed

    def _sweep(
        self, states: Interval, residuals: Array, magnitudes: Array, horizon: int
    ) -> tuple[Decayed, Array]:
        """Return bounds that hold while no signal is above its magnitude, and the moves' sum."""
        rate, known = self._rate, len(residuals)
        rounding = stage_rounding(self._stage, magnitudes)
        of_state, of_residual = np.split(rounding, [self._graph.state_size])
        slacks, of_state = rate.slacks(of_state), of_state[self._kept]

        moves = _PAD * largest_moves(states)
        error = self._to_move.error(magnitudes, of_residual) + of_state
        _lower(moves, _PAD * residuals @ np.abs(self._to_move.matrix).T + error)
        sizes = np.full((2, horizon), np.inf)
        sizes[0] = rate.lengths_from_radius(horizon, slacks[0])
        for size, delay, fit in (
            (0, 0, self._to_length),
            (0, 1, self._to_ahead),
            (0, 1, self._to_next[0]),
            (1, 1, self._to_next[1]),
        ):
            if fit is not None:
                found = fit.norms(residuals, magnitudes, of_residual) + slacks[size]
                _lower(sizes[size, delay : known + delay], found[: horizon - delay])

        for _ in range(_SWEEPS):
            _lower(sizes[:, :known], np.array([norm(moves) for norm in self._of_moves]))
            sizes = rate.decayed(sizes, slacks)
            reach = sizes.T + slacks
            _lower(moves, reach[:known] @ self._move_gains)

        error = self._to_residual.error(magnitudes, of_state) + of_residual
        tighter = np.fmin(residuals, reach[:known] @ self._residual_gains + error)
        _lower(tighter, _PAD * moves @ np.abs(self._to_residual.matrix).T + error)
        norms = np.fmin(reach @ self._residual_gains.max(axis=1) + error.max(), np.inf)
        _lower(norms[:known], tighter.max(axis=1))
        return Decayed(moves, tighter, norms), reach.sum(axis=0) @ self._move_gains

    def _magnitudes(self, x: Array, state: Array) -> Array:
        """Bound the absolute value of every signal, given those of `x` and the state."""
        signals = np.concatenate([[1.0], x, state])
        for layer in self._stage.layers:
            argument = _PAD * abs(layer.argument.matrix) @ signals
            outputs = np.maximum(layer.function(argument), -layer.function(-argument))
            signals = np.concatenate([signals, _PAD * outputs])
        return signals


def largest_moves(states: Interval) -> Array:
    """Bound each entry of the moves between states that lie in the given ranges."""
    return np.maximum(states.upper[1:] - states.lower[:-1], states.upper[:-1] - states.lower[1:])


def _lower(bounds: Array, others: Array) -> None:
    """Keep the smaller bounds, in place. NaN, from zero times infinity, says nothing."""
    np.fmin(bounds, others, out=bounds)


def _nonzero(scales: Array) -> Array:
    return np.where(scales > 0, scales, 1.0)
