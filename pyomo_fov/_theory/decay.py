"""Carry bounds forward: from a residual to the length of its move, down the rate, and back.

How residuals and moves depend on each other is read off the graph, so a built-in algorithm and a
user's are treated alike. Tables have a row for each stage and hold bounds on absolute values.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure, Interval
from pyomo_fov._core.arrays import Array
from pyomo_fov._graph.graph import Graph
from pyomo_fov._graph.trace import stage_rounding
from pyomo_fov._theory.contraction import Contraction
from pyomo_fov._theory.fit import PAD, BoxNorm, Fit, Source

_SWEEPS = 3
_GUESSES = 6


@dataclass(frozen=True, eq=False)
class Decayed:
    """Bounds on each entry of the known moves and residuals, and on each residual's norm."""

    moves: Array
    residuals: Array
    norms: Array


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
        state_error, residual_error = (
            affine.noise(np.eye(affine.width))
            for affine in (self._stage.state, self._stage.residual)
        )
        source = Source(residual, residual_error)
        self._to_residual = Fit(residual, Source(move[kept], state_error[kept]))
        self._to_move = Fit(move[kept], source)
        self._to_length = Fit(weighted, source)
        self._to_ahead = None
        if contraction.ahead is not None:
            self._to_ahead = Fit(contraction.ahead @ move, source)

        # The next move, as far as it is a linear map of the new state.
        states = graph.state_signals
        following = weighted[:, states] @ state
        following[:, : states.start] += weighted[:, : states.start]
        blur = 2 * np.abs(weighted[:, states]) @ state_error
        blur[:, states.stop :] += np.abs(weighted[:, states.stop :])
        parts = slice(None), light
        self._to_next = [Fit(following[rows], source, blur[rows]) for rows in parts]
        self._of_moves = [BoxNorm(contraction.metric[rows][:, kept]) for rows in parts]

        # How large each entry of a move and of the residual can be, for each unit of either size.
        unit_ball = np.linalg.inv(contraction.inner[:, kept])
        balls = unit_ball[:, light.stop :], unit_ball[:, light]
        self._move_gains, self._residual_gains = (
            PAD * np.array([np.linalg.norm(matrix @ ball, axis=1) for ball in balls])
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

        moves = PAD * largest_moves(states)
        _lower(moves, self._to_move.entries(residuals, magnitudes, of_residual) + of_state)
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
        _lower(tighter, self._to_residual.entries(moves, magnitudes, of_state) + of_residual)
        norms = np.fmin(reach @ self._residual_gains.max(axis=1) + error.max(), np.inf)
        _lower(norms[:known], tighter.max(axis=1))
        return Decayed(moves, tighter, norms), reach.sum(axis=0) @ self._move_gains

    def _magnitudes(self, x: Array, state: Array) -> Array:
        """Bound the absolute value of every signal, given those of `x` and the state."""
        signals = np.concatenate([[1.0], x, state])
        for layer in self._stage.layers:
            argument = PAD * abs(layer.argument.matrix) @ signals
            outputs = np.maximum(layer.function(argument), -layer.function(-argument))
            signals = np.concatenate([signals, PAD * outputs])
        return signals


def largest_moves(states: Interval) -> Array:
    """Bound each entry of the moves between states that lie in the given ranges."""
    return np.maximum(states.upper[1:] - states.lower[:-1], states.upper[:-1] - states.lower[1:])


def _lower(bounds: Array, others: Array) -> None:
    """Keep the smaller bounds, in place. NaN, from zero times infinity, says nothing."""
    np.fmin(bounds, others, out=bounds)
