"""What the two searches for multipliers, and for the constraints worth having, have in common.

Nothing here is proved. A `Lagrangian` makes a bound of whatever multipliers are found.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pyomo_fov._bounds.quadratic.lagrangian import Lagrangian
from pyomo_fov._bounds.quadratic.mixing import DualPoint
from pyomo_fov._bounds.quadratic.products import PAIR, TEST, Products, parts_of
from pyomo_fov._bounds.quadratic.relaxation import AffineRows, Objective, Relaxation
from pyomo_fov._bounds.quadratic.separation import squared_lengths
from pyomo_fov._bounds.quadratic.start import Constraints, Start
from pyomo_fov._core.algebra.lanes import WIDTH
from pyomo_fov._core.arrays import TINY, Array, Indices
from pyomo_fov._core.deadline import Deadline

WITHIN_REACH = 1.15  # times the goal
_GOOD_PROGRESS = 0.4  # of the distance from the goal
_STALLED = 0.05  # of the distance from the goal, gained in one round
_FARTHEST = 0.3  # of the estimate; a halving gains no more for being further from the goal
_FOR_ROUNDING = 1e-3  # of the objective's size
_LEVEL_WEIGHT = 50.0  # in that, since nothing else makes the Lagrangian concave in a level
_GUESSES = 12


def has_done_enough(bound: float, known: float, goal: float) -> bool:
    """Say whether a bound is well below the known one, and the goal is still far."""
    return bound > WITHIN_REACH * goal and known - bound > _GOOD_PROGRESS * (known - goal)


class SearchEffort(NamedTuple):
    """Each round updates the vectors so many times, and then the multipliers once."""

    rounds: int
    updates: int
    penalty: float  # as a share of the usual one


class Iterate(NamedTuple):
    """The symbols' vectors, the multipliers, and the Lagrangian's value for both."""

    vectors: Array
    multipliers: Array
    value: float


class SearchOutcome(NamedTuple):
    """`is_stalled` if more of the same search would gain little."""

    bound: float
    is_stalled: bool


class MultiplierSearch(ABC):
    """Each symbol is a vector, and so each node is.

    Args:
        scale: A size that the objective's bound will not be far below.
    """

    _sizes: Array  # a row for the left sides of the constraints, and one for the right

    def __init__(
        self, relaxation: Relaxation, objective: Objective, scale: float, start: Start | None
    ) -> None:
        self._relaxation = relaxation
        self._products = Products(relaxation)
        self._objective = objective
        self._least_scale = scale
        self._evaluations = 0
        self._passes = 0  # of work on whole matrices
        self._rng = np.random.default_rng(0)
        self._usual = self._usual_constraints()
        self._keys = self._usual
        self._iterate = Iterate(self._first_vectors(), np.zeros(len(self._keys)), np.inf)
        self._best: DualPoint | None = None
        if start is not None:
            vectors = start.vectors_for(relaxation, self._iterate.vectors)
            self._iterate = self._iterate._replace(vectors=vectors, value=start.estimate)
            self._use(*start.constraints_for(self._products, start.latest))
        if start is not None and start.proved is not None:
            self._keep(self._proof(*start.constraints_for(self._products, start.proved)))

    @abstractmethod
    def bound(self, goal: float, known: float, rounds: int, deadline: Deadline) -> SearchOutcome:
        """Search for up to so many rounds, and stop once a proved bound meets the goal.

        Stop too once it is well below the `known` bound and still far from the goal, since another
        objective is then likely to be the highest.
        """

    @property
    @abstractmethod
    def cost(self) -> float:
        """The modelled seconds of its work so far."""

    @property
    def estimate(self) -> float:
        """Of the best bound that the present constraints can give. It proves nothing."""
        return self._iterate.value

    def blame(self) -> Array:
        """For each free input, guess what halving it would gain.

        That is much if its vector is far from a single number, if it moves the rows, and if the
        constraints that rest on its limits hold the objective back.
        """
        relaxation = self._relaxation
        inputs = slice(1, 1 + relaxation.inputs)
        spread = squared_lengths(self._iterate.vectors[inputs, 1:])
        forms = relaxation.rows.terms[relaxation.clips.excesses - relaxation.size]
        reach = np.linalg.norm(forms[:, inputs], axis=0) + TINY
        kind, a, b, _ = parts_of(self._keys)
        weights = self._iterate.multipliers * self._sizes.prod(axis=0) * np.isin(kind, (PAIR, TEST))
        held = np.bincount(np.append(a, b), np.tile(weights, 2), relaxation.size)
        return spread * reach * held[inputs]

    def guesses(self) -> Array:
        """Return columns of input symbols at which the objective may be large."""
        directions = np.random.default_rng(self._evaluations).normal(size=(WIDTH, _GUESSES))
        directions *= np.linspace(0, 1.5, _GUESSES)
        directions[0] = 1.0
        rounded = self._iterate.vectors[1 : 1 + self._relaxation.inputs] @ directions
        return np.hstack([np.clip(rounded, -1, 1), np.sign(rounded)])

    def start(self) -> Start:
        """Return what a later search can set out from."""
        relaxation = self._relaxation
        vectors, multipliers, value = self._iterate
        unit = self._least_scale
        best = self._best
        return Start(
            relaxation.names,
            relaxation.centres[: relaxation.size],
            relaxation.scales[: relaxation.size],
            vectors.astype(np.float32),
            Constraints.of(self._products, self._keys, multipliers / unit),
            Constraints.of(self._products, best.keys, best.multipliers / unit) if best else None,
            unit,
            value,
        )

    def bounds_of(self, rows: AffineRows) -> tuple[Array, Array]:
        """Bound any rows by its best proof, each with the factor that its multipliers take."""
        if self._best is None:
            return np.full(len(rows), np.inf), np.ones(len(rows))
        self._passes += 1
        ellipsoid = Lagrangian.of(self._products, self._best.keys, self._best.multipliers)
        return ellipsoid.bounds_of(rows, self._relaxation.reach)

    def _is_stalled(self, before: float, goal: float) -> bool:
        """Say whether a round that started from the estimate `before` has gained little."""
        distance = min(abs(self.estimate - goal), _FARTHEST * abs(self.estimate))
        return not abs(before - self.estimate) > _STALLED * distance

    @property
    def _bound(self) -> float:
        return self._best.bound if self._best else np.inf

    @property
    def _for_rounding(self) -> float:
        return _FOR_ROUNDING * self._least_scale

    def _usual_constraints(self) -> Indices:
        return self._products.usual()

    def _proof(self, keys: Indices, multipliers: Array) -> DualPoint:
        lagrangian = Lagrangian.of(self._products, keys, multipliers, self._objective)
        bound = lagrangian.bound(self._relaxation.reach, self._for_rounding)
        return DualPoint(keys, multipliers, lagrangian, bound)

    def _prove(self, multipliers: Array, for_ranges: float) -> None:
        """A symbol that hardly matters may have no multiplier yet, so its range gets one."""
        in_range = self._products.within_ranges()
        symbols = parts_of(in_range)[1]
        weights = np.where(np.isin(symbols, self._relaxation.levels), _LEVEL_WEIGHT, 1.0)
        small = 4 * for_ranges * weights / (weights.sum() + TINY) / self._relaxation.reach[symbols]
        self._keep(self._proof(np.append(self._keys, in_range), np.append(multipliers, small)))

    def _keep(self, proof: DualPoint) -> None:
        if self._best is not None:
            proof = self._best.improved_by(proof, self._relaxation.reach, self._for_rounding)
        if proof.bound < np.inf:
            self._best = proof

    def _first_vectors(self) -> Array:
        """Return vectors with about the mean and the covariance of the samples."""
        samples = self._relaxation.samples
        mean = samples.mean(axis=1, keepdims=True)
        mixing = self._rng.normal(size=(samples.shape[1], WIDTH - 1))
        return np.hstack([mean, (samples - mean) @ mixing / np.sqrt(mixing.size)])

    def _use(self, keys: Indices, multipliers: Array) -> None:
        """Work with these constraints and the usual ones. The first few have these multipliers."""
        self._keys, first = np.unique(np.append(keys, self._usual), return_index=True)
        multipliers = np.append(multipliers, 0.0)[np.minimum(first, len(multipliers))]
        self._iterate = self._iterate._replace(multipliers=multipliers)
