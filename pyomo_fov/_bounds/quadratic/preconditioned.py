"""A search for multipliers that converges however small the objective is beside the ranges."""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.quadratic.coordinates import Preconditioned
from pyomo_fov._bounds.quadratic.products import FAR, Sides
from pyomo_fov._bounds.quadratic.relaxation import Objective, Relaxation
from pyomo_fov._bounds.quadratic.search import (
    Iterate,
    MultiplierSearch,
    SearchEffort,
    SearchOutcome,
    has_done_enough,
)
from pyomo_fov._bounds.quadratic.separation import most_violated, squared_lengths
from pyomo_fov._bounds.quadratic.start import Start
from pyomo_fov._core.algebra.lanes import WIDTH
from pyomo_fov._core.arrays import TINY, Array
from pyomo_fov._core.deadline import Deadline

_ADVANCING = SearchEffort(rounds=8, updates=10, penalty=1.0)
_SETTLING = [SearchEffort(rounds=2, updates=30, penalty=each) for each in (0.05, 0.02, 0.02)]
_NEW_PER_SYMBOL = 5  # constraints, in one advance
_NEARLY_ACTIVE = 0.05  # as the cosine between the sides
_LEAST_SIZE = 0.1  # of a side's mean square on the samples
_LEVEL_BLUR = 0.3  # of its reach; nothing else keeps the vector of a simplex's level from growing
_THRESHOLD_BLUR = 3.0  # likewise for an l1 ball's, which starts at 0 and so has a short reach
_LAG = 0.7  # of the origin behind the vectors, which may swing between two optima
_MOST_FIRST_SCALE = 100.0  # times the samples' size; under too low a scale the vectors run off
_COOLING = 0.3  # the least factor on the scale in one advance
_RUN_OFF = 50.0  # times the scale; such an advance is undone, and tried with higher penalties
_NEARLY_PROVED = 0.05  # of the estimate
_ADVANCES = 3  # in a round, which ends with a proof
# What a proof may add to the bound, to make the Lagrangian concave.
_LEAST_SPARE = 0.005  # of the objective's size
_MOST_SPARE = 0.12
_FIRST_SPARE = 0.3  # with no earlier proof to mend it; one then succeeds in far fewer advances
_SPARE_OF_GAP = 0.4  # of what the best bound is above the estimate
_SPARE_OF_ROOM = 0.6  # of what the estimate is below the goal
_FOR_RANGES = 0.2  # times the spare
_AT_LAST_FOR_RANGES = 3.0


class PreconditionedSearch(MultiplierSearch):
    """Each advance scales the constraints anew, and factorises a matrix for its coordinates."""

    _problem: Preconditioned

    def __init__(
        self, relaxation: Relaxation, objective: Objective, scale: float, start: Start | None
    ) -> None:
        super().__init__(relaxation, objective, scale, start)
        self.scale = scale if start is None else max(scale, self.estimate)
        self._typical = self._typical_nodes()
        self._is_on_samples = start is None  # which violate no constraint
        self._origin = self._iterate.vectors[:, 0]
        self._earlier_nodes = relaxation.nodes(self._iterate.vectors)

    @property
    def cost(self) -> float:
        squared = self._relaxation.size**2
        evaluation = 1.5e-9 * squared + 1e-8 * len(self._keys)
        return self._evaluations * evaluation + self._passes * (3e-3 + 1.7e-7 * squared)

    def bound(self, goal: float, known: float, rounds: int, deadline: Deadline) -> SearchOutcome:
        if self._is_on_samples:
            self.scale *= np.clip(np.sqrt(abs(known) / self.scale), 1, _MOST_FIRST_SCALE)
        is_stalled = False
        before = self.estimate
        for _ in range(rounds):
            for _ in range(_ADVANCES):
                spare = self._spare(goal, min(known, self._bound))
                self.advance(spare)
                if deadline.passed:
                    break
            self._settle(spare)
            bound = self._bound
            excess = self.estimate - goal
            is_stalled = self._is_stalled(before, goal)
            before = self.estimate
            # Where the proof is the weak part, more search helps and halving does not.
            is_stalled &= bound - self.estimate < min(excess, _NEARLY_PROVED * abs(self.estimate))
            is_done = bound <= goal or has_done_enough(bound, known, goal)
            if is_done or is_stalled or deadline.passed:
                break
        return SearchOutcome(self._bound, is_stalled)

    def advance(self, spare: float) -> None:
        """Add the constraints that are violated, drop those of no use, and improve the vectors.

        Args:
            spare: What may be added to the estimate, to make the Lagrangian strictly concave.
        """
        nodes = self._relaxation.nodes(self._iterate.vectors)
        if not self._is_on_samples:
            self._renew_constraints(nodes)
        self._is_on_samples = False
        sides = self._products.sides(self._keys)
        self._sizes = self._sizes_of(sides, nodes)
        self._origin = _LAG * self._origin + (1 - _LAG) * self._iterate.vectors[:, 0]
        self._problem = Preconditioned(
            self._relaxation,
            self._objective,
            sides,
            self._sizes,
            self._iterate.multipliers,
            self._origin,
            self.scale,
        )
        found = self._improved(self._iterate, _ADVANCING, spare)
        if abs(found.value) < _RUN_OFF * self.scale:
            self._iterate = found
            self.scale = max(self._least_scale, _COOLING * self.scale, abs(found.value))
        else:
            self.scale *= _RUN_OFF**0.5

    def _settle(self, spare: float) -> None:
        """Try for a better proof, after an advance.

        A proof needs vectors that are best for their multipliers, more than feasible ones. So they
        settle under a low penalty, and the mean of the multipliers on the way is tried, since that
        is the steadiest. The search does not go on from there, as the vectors may have run off.
        """
        iterate = self._iterate
        before = self._bound
        tried = []
        for effort in _SETTLING:
            iterate = self._improved(iterate, effort, spare)
            tried.append(iterate.multipliers)
            self._prove(np.mean(tried, axis=0), _FOR_RANGES * spare)
            if self._bound < before:
                return
        self._prove(iterate.multipliers, _AT_LAST_FOR_RANGES * spare)

    def _spare(self, goal: float, known: float) -> float:
        most = _MOST_SPARE if self._best else _FIRST_SPARE
        spare = np.fmin(_SPARE_OF_GAP * abs(known - self.estimate), most * self.scale)
        if self.estimate < goal:
            spare = np.clip(_SPARE_OF_ROOM * (goal - self.estimate), spare / 4, spare)
        return float(max(spare, _LEAST_SPARE * self.scale))

    def _improved(self, iterate: Iterate, effort: SearchEffort, spare: float) -> Iterate:
        iterate, evaluations = self._problem.improved(iterate, effort, spare)
        self._evaluations += evaluations
        self._passes += 1
        return iterate

    def _sizes_of(self, sides: tuple[Sides, Sides], nodes: Array) -> Array:
        """Return the root of each side's mean square, now and one advance ago, with a floor."""
        vectors = np.hstack([nodes, self._earlier_nodes, np.sqrt(2 * _LEAST_SIZE) * self._typical])
        self._earlier_nodes = nodes
        squares = [squared_lengths(side.matrix(len(nodes)) @ vectors) / 2 for side in sides]
        return np.sqrt(np.array(squares) + TINY)

    def _typical_nodes(self) -> Array:
        """Return vectors for the nodes like the samples, but blurred so that no side is zero."""
        relaxation = self._relaxation
        clips = relaxation.clips
        nodes = relaxation.nodes(relaxation.samples)
        quantities = relaxation.centres[:, None] + relaxation.scales[:, None] * nodes
        arguments = quantities[clips.values] + quantities[clips.excesses]
        twins = self._products.twins
        before = np.where(twins[:, None] >= 0, arguments[twins], arguments.mean(axis=1)[:, None])
        changes = (arguments - before) / relaxation.scales[clips.values, None]
        blur = np.zeros(len(nodes))
        blur[clips.values] = np.sqrt(np.mean(changes**2, axis=1))
        levels = relaxation.levels
        shares = np.where(relaxation.ranges.lower[levels] < 0, _LEVEL_BLUR, _THRESHOLD_BLUR)
        blur[levels] = shares * np.minimum(relaxation.reach[levels], FAR)
        noise = blur[:, None] * self._rng.normal(size=nodes.shape)
        nodes += relaxation.nodes(noise[: relaxation.size])
        mixing = self._rng.normal(size=(nodes.shape[1], WIDTH))
        return nodes @ mixing / np.sqrt(mixing.size)

    def _renew_constraints(self, nodes: Array) -> None:
        multipliers = self._iterate.multipliers
        left, right = (side.matrix(len(nodes)) @ nodes for side in self._products.sides(self._keys))
        near = _NEARLY_ACTIVE * np.sqrt(squared_lengths(left) * squared_lengths(right))
        kept = (multipliers > 0) | (np.einsum("ij,ij->i", left, right) < near)
        fresh = most_violated(self._products, nodes, _NEW_PER_SYMBOL * self._relaxation.size)
        self._use(np.append(self._keys[kept], fresh), multipliers[kept])
