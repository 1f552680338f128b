"""A stage that repeats, written in coordinates whose Euclidean length is the norm of a proof.

The matrices of a `Loop` *define* a model step. All that sets the real step apart from it, in exact
or in rounded arithmetic, is bounded as noise on the state. Noise grows with the length of the
state, so it comes as `(a, b)` for `a + b * size`, in the last axis.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_fov._core.algebra.fit import BoxNorm, Fit, Source, length, row_lengths
from pyomo_fov._core.algebra.products import accurate_product
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.margins import PAD, rounding_error, sum_error
from pyomo_fov._graph.affine_map import AffineMap
from pyomo_fov._graph.dependence import feeding_back
from pyomo_fov._graph.error_directions import Rounding
from pyomo_fov._graph.piecewise import Piecewise
from pyomo_fov._graph.simulate import simulate, stage_rounding
from pyomo_fov._rates.norms.feedback import Feedback
from pyomo_fov._rates.norms.steady import NoRate, Steady

# A `Rounding` has an entry for each map of a stage: the layers' arguments, and then these two.
ARGUMENTS = slice(-2)
STATE = -2
RESIDUAL = -1

_MAGNITUDE_ROUNDS = 6
_CORNERS = 32
_HUGE = 1e140  # its square still fits
_NARROWEST_SECTOR = 1e-6


class Loop:
    """The steady stage, with `basis @ state` as its state. `lift` is a right inverse of `basis`.

    The model's maps read 1, `x`, its own state, and the outputs of the units that feed back.

    Attributes:
        layers: Where each layer's units stand among those, and their functions.
        magnitudes: Bounds on the absolute value of each of the stage's signals.
        noise: Bounds the length of the real step's new state minus the model's, `caution` times.
    """

    def __init__(self, steady: Steady, basis: Array, lift: Array, caution: float = 1.0) -> None:
        self.steady = steady
        self.basis = basis
        self.lift = lift
        self.caution = caution
        graph = steady.graph
        stage = steady.stage
        self._states = graph.state_signals
        self.head = graph.state_signals.start  # the number of signals for 1 and `x`
        self._units = feeding_back(stage, self._states.stop)
        self.layers: list[tuple[slice, Piecewise]] = []
        self._chosen = [self._units[layer.outputs] for layer in stage.layers]
        done = 0
        for layer, chosen in zip(stage.layers, self._chosen, strict=True):
            if chosen.any():
                self.layers.append((slice(done, done + chosen.sum()), layer.function[chosen]))
                done += chosen.sum()
        arguments = self._stacked([layer.argument.dense() for layer in stage.layers], stage.width)
        self.arguments, argument_misfit = self._modelled(arguments, 0 * arguments)
        self.state, state_misfit = self._modelled(*accurate_product(basis, stage.state.dense()))
        self._misfits = argument_misfit, state_misfit

        self.magnitudes = self._magnitudes()
        # The model's own products round too, when a reference trajectory is computed with it.
        own = np.vstack([self.magnitudes[: self.head], np.tile([0.0, 1.0], (len(basis), 1))])
        own = np.vstack([own, self.magnitudes[self._units]])
        own *= sum_error(len(own) + graph.inputs.size, then=14)
        self.argument_noise, self.noise = self.noises(steady.rounding, self.magnitudes, own)

    def noises(
        self, rounding: Rounding, sizes: Array, off: Array | None = None
    ) -> tuple[Array, Array]:
        """Bound the noise in each argument and in the state, if the model's signals are `off`.

        `sizes` bounds the terms that `rounding` reads.
        """
        off = np.zeros((self.state.shape[1], sizes.shape[1])) if off is None else off
        magnitudes = np.abs(rounding.frame) @ sizes
        inputs = self.head + len(self.basis)
        errors = rounding.limits @ sizes
        rest = self._stacked([each @ sizes for each in rounding.rest[ARGUMENTS]], sizes.shape[1])
        rest += self._misfits[0] @ magnitudes + np.abs(self.arguments) @ off
        arguments = rest + np.abs(self.argument_directions) @ errors
        outputs = off[inputs:]
        for units, function in self.layers:
            arguments[units] += np.abs(self.feedback.D[units]) @ outputs
            undirected = arguments if self.feedback.D.any() else rest
            outputs[units] += function.steepest[:, None] * undirected[units]
        misfit = self._misfits[1] @ magnitudes + np.abs(self.state[:, :inputs]) @ off[:inputs]
        of_units, of_state = self._box_norms
        pushes = of_units(outputs.T) + of_state((rounding.rest[STATE] @ sizes).T)
        pushes += sum(norm(errors.T) for norm in self._at_sites)
        return arguments, self.caution * (length(misfit) + pushes)

    @cached_property
    def argument_directions(self) -> Array:
        """From the errors at the sites to those in the units' arguments."""
        rounding = self.steady.rounding
        return self._stacked(list(rounding.directions[ARGUMENTS]), len(rounding.limits))

    @cached_property
    def _at_sites(self) -> list[BoxNorm]:
        """Norms of the errors at the sites, which add up to their share of the noise.

        In a single layer, a unit passes on its middle slope times the error in its argument, and
        at most half its range of slopes besides.
        """
        feedback = self.feedback
        direct = self.basis @ self.steady.rounding.directions[STATE]
        if feedback.D.any() or not self.argument_directions.size:
            return [BoxNorm(direct)]
        weights = length(feedback.B)
        spread = PAD * np.linalg.norm(feedback.B / weights, 2) * feedback.half_range * weights
        by_middle = direct + feedback.B * feedback.middle @ self.argument_directions
        return [BoxNorm(by_middle), BoxNorm(spread[:, None] * self.argument_directions)]

    def _stacked(self, by_layer: list[Array], width: int) -> Array:
        """Keep the rows of the units that feed back."""
        rows = [np.zeros((0, width))]
        for part, chosen in zip(by_layer, self._chosen, strict=True):
            rows.append(np.pad(part[chosen], ((0, 0), (0, width - part.shape[1]))))
        return np.vstack(rows)

    @cached_property
    def _box_norms(self) -> list[BoxNorm]:
        """From errors in the units' outputs and in the new state, to the noise."""
        return [BoxNorm(self.feedback.B), BoxNorm(self.basis)]

    @cached_property
    def feedback(self) -> Feedback:
        n = len(self.basis)
        head = self.head
        slopes = [function.slopes for _, function in self.layers]
        least = np.concatenate([np.zeros(0), *(each.min(axis=0) for each in slopes)])
        most = np.concatenate([np.zeros(0), *(each.max(axis=0) for each in slopes)])
        return Feedback(
            self.state[:, head : head + n],
            self.state[:, head + n :],
            self.arguments[:, head : head + n],
            self.arguments[:, head + n :],
            least,
            np.maximum(most, least + _NARROWEST_SECTOR),
        )

    @cached_property
    def full_move(self) -> tuple[Array, Array]:
        """The change in the state over the stage, as a map of its signals, and its error."""
        state, error = self.steady.stage.state.with_error()
        move = state - np.eye(len(state), state.shape[1], self.head)
        return move, error + rounding_error(1) * np.abs(move)

    @cached_property
    def move(self) -> tuple[Array, Array]:
        """The same in the loop's coordinates."""
        move, error = self.full_move
        rounding = sum_error(len(move)) * np.abs(move)
        return self.basis @ move, np.abs(self.basis) @ (error + rounding)

    @cached_property
    def to_residual(self) -> Fit:
        """The residual as a matrix times the move."""
        return Fit(self.steady.stage.residual.dense(), Source(*self.move))

    @cached_property
    def residual_noise(self) -> Array:
        """What each entry of the residual can be while the move is zero."""
        return self.residual_misfit(self.steady.rounding) @ self.magnitudes

    def residual_misfit(self, rounding: Rounding) -> Array:
        """Bound the real residual less `to_residual` of the real move, by the terms' sizes."""
        move, _ = self.full_move
        of_state, lost = accurate_product(self.to_residual.matrix, self.basis)
        fitted, misfit = accurate_product(of_state, move)
        misfit += np.abs(self.steady.stage.residual.dense() - fitted)
        misfit += (lost + rounding_error(1) * np.abs(of_state)) @ np.abs(move)
        rest = (
            rounding.rest[RESIDUAL]
            + np.abs(of_state) @ rounding.rest[STATE]
            + lost @ rounding.total(STATE)
        )
        at_sites = np.abs(rounding.directions[RESIDUAL] - of_state @ rounding.directions[STATE])
        return PAD * (misfit @ np.abs(rounding.frame) + rest + at_sites @ rounding.limits)

    @cached_property
    def gain(self) -> float:
        """How large the residual's norm can be for a move of length 1."""
        return self.steady.graph.gain_of(self.to_residual.matrix)

    @cached_property
    def norm_noise(self) -> Array:
        """What that norm can be while the move is zero."""
        return self.steady.graph.norm_bound(self.residual_noise)

    @cached_property
    def rounding(self) -> Array:
        """Of the stage's new state and then its residual."""
        return stage_rounding(self.steady.stage, self.magnitudes)

    @cached_property
    def move_noise(self) -> Array:
        """How far each entry of a real move can be from `move` at the real signals."""
        of_state = np.abs(self.basis) @ self.rounding[: self.steady.graph.state_size]
        return self.move[1] @ self.magnitudes + of_state

    @cached_property
    def outputs(self) -> Array:
        """The part of the residual that reads the loop's state directly."""
        return self.steady.stage.residual.with_error()[0][:, self._states] @ self.lift

    def pushes(self) -> Array:
        """Return columns that the norm should be small for.

        They span a device's errors, or else the first move from some corners of the inputs' box.
        """
        if self.steady.program.device_error is not None:
            rounding = self.steady.rounding
            errors = self.basis @ rounding.directions[STATE] * rounding.limits[:, 0]
            return np.linalg.qr(errors.T)[1].T.astype(float)
        graph = self.steady.graph
        box = self.steady.enclosure.inputs[:, None]
        high = np.random.default_rng(0).random((len(box.lower), _CORNERS)) < 0.5
        *_, (_, signals) = simulate(graph, np.where(high, box.upper, box.lower))
        return np.linalg.qr((self.move[0] @ signals).T)[1].T.astype(float)

    def _modelled(self, matrix: Array, error: Array) -> tuple[Array, Array]:
        """Return a map of the model's signals, and a bound on what it misses of the stage's."""
        reading, missed = self._through_basis(matrix)
        misfit = error.copy()
        misfit[:, self._states] += missed
        return np.hstack([matrix[:, : self.head], reading, matrix[:, self._units]]), misfit

    def _through_basis(self, matrix: Array) -> tuple[Array, Array]:
        """Return what a map reads of the loop's state, and what that misses of the whole state."""
        reading = matrix[:, self._states] @ self.lift
        read, rounding = accurate_product(reading, self.basis)
        return reading, PAD * np.abs(matrix[:, self._states] - read) + rounding

    def _magnitudes(self) -> Array:
        """Bound every signal by induction: a state is what the stage made of the one before."""
        enclosure = self.steady.enclosure
        bounds = np.zeros((self.steady.stage.width, 2))
        bounds[: self.head, 0] = np.append(1.0, enclosure.inputs.magnitude)[: self.head]
        entering = np.c_[enclosure.states[self.steady.first].magnitude, np.zeros(len(self.lift))]
        for _ in range(_MAGNITUDE_ROUNDS):
            leaving = np.maximum(self._through_stage(bounds, driven=True), entering)
            if not (leaving < _HUGE).all():
                break
            if (leaving <= bounds[self._states]).all():
                return bounds
            bounds[self._states] = 2 * leaving
        raise NoRate("the iterates are too large to bound their rounding")

    @cached_property
    def leaving(self) -> Array:
        """Bound each entry of the stage's new state."""
        return self._through_stage(self.magnitudes.copy(), driven=True)

    @cached_property
    def leak(self) -> Array:
        """Bound what each signal owes to the last stage's state outside the basis."""
        bounds = np.zeros_like(self.magnitudes)
        bounds[self._states] = self.magnitudes[self._states]
        bounds[self._states] = self._through_stage(bounds, driven=False)
        self._through_stage(bounds, driven=False)
        return bounds

    @cached_property
    def state_gains(self) -> Array:
        """How far apart the stage leaves each entry of two states that are 1 apart."""
        bounds = np.zeros_like(self.magnitudes)
        return self._through_stage(bounds, driven=True)[:, 1]

    def _through_stage(self, bounds: Array, driven: bool) -> Array:
        """Fill in the units' magnitudes, and return the new state's.

        Unless it is `driven`, the loop's state and the units' offsets count as zero.
        """
        for layer, (direct, gains) in zip(self.steady.stage.layers, self._maps, strict=False):
            function = layer.function
            argument = direct @ bounds[: direct.shape[1]]
            if driven:
                argument += gains
            bounds[layer.outputs] = PAD * function.steepest[:, None] * argument
            if driven:
                bounds[layer.outputs, 0] += PAD * np.abs(function(np.zeros(layer.size)))
        direct, gains = self._maps[-1]
        new = direct @ bounds
        if driven:
            new += gains
        return PAD * new

    @cached_property
    def _maps(self) -> list[tuple[Array, Array]]:
        return [self._by_size(affine) for affine in self.steady.stage.maps[:-1]]

    def _by_size(self, affine: AffineMap) -> tuple[Array, Array]:
        """Bound a map by the signals' magnitudes, but with the loop's size for the state's."""
        matrix, error = affine.with_error()
        direct = np.abs(matrix)
        reading, direct[:, self._states] = self._through_basis(matrix)
        return direct + error, np.c_[np.zeros(len(matrix)), row_lengths(reading)]


def at_size(noise: Array, size: Array | float) -> Array:
    """Evaluate noise of the form `(a, b)`, for a state of this size."""
    return noise[..., 0] + noise[..., 1] * size
