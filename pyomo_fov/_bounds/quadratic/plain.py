"""A search for multipliers in the symbols themselves, each scaled by its range.

Where the objective is not much smaller than the ranges suggest, this converges well enough. It is
then several times as quick as the preconditioned search, since it factorises only for a proof.
"""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.quadratic.low_rank import MEMORY, maximize, packed
from pyomo_fov._bounds.quadratic.products import CHANGE, PAIR, keys_of, parts_of
from pyomo_fov._bounds.quadratic.relaxation import Objective, Relaxation
from pyomo_fov._bounds.quadratic.search import (
    WITHIN_REACH,
    Iterate,
    MultiplierSearch,
    SearchEffort,
    SearchOutcome,
    has_done_enough,
)
from pyomo_fov._bounds.quadratic.separation import squared_lengths, violated_among_symbols
from pyomo_fov._bounds.quadratic.start import Start
from pyomo_fov._core.algebra.lanes import WIDTH, aligned_zeros
from pyomo_fov._core.arrays import TINY, Array, Indices
from pyomo_fov._core.deadline import Deadline

_BRIEF = SearchEffort(rounds=2, updates=10, penalty=1.0)
_LONG = SearchEffort(rounds=3, updates=18, penalty=1.0)
_SETTLING = SearchEffort(rounds=2, updates=20, penalty=0.15)
_ADVANCES = 3  # in a round
_SETTLINGS = 4
_PENALTIES = np.array([1.5, 15, 15, 15, 30])  # for each kind of constraint, over the symbols
_ON_INPUTS = 15.0  # an input moves every row, so it gets a high penalty and a small step size
_INPUT_STEP_SIZE = 1 / 8
_ABOVE_ROUNDING = 10  # a row that is all rounding must not be scaled up to count like the others
_WELL_BELOW = 0.9  # of the goal
# What a proof may add to the bound, to make the Lagrangian concave.
_LEAST_SPARE = 0.004  # of the estimate or the goal
_SPARE_OF_EXCESS = 0.04  # of what the estimate is above the goal
_SPARE_OF_ROOM = 0.9  # of what it is below
_MORE_SPARE = (3, 10, 40, 200)  # times that, if it was too little


class PlainSearch(MultiplierSearch):
    """Its nodes and the memory of L-BFGS last from one advance to the next."""

    def __init__(
        self, relaxation: Relaxation, objective: Objective, scale: float, start: Start | None
    ) -> None:
        super().__init__(relaxation, objective, scale, start)
        size = relaxation.size
        rows = relaxation.rows
        self._is_resumed = start is not None
        lengths = np.sqrt(squared_lengths(rows.terms)) + _ABOVE_ROUNDING * rows.radius
        self._lengths = np.append(np.ones(size), lengths)
        sides = [objective.left.terms, objective.right.terms]
        units = [np.abs(side).max(axis=1, keepdims=True) + TINY for side in sides]
        self._of_objective = (units[0] * units[1]).ravel() / scale
        self._rows, self._widths = packed([rows.terms, sides[0] / units[0], sides[1] / units[1]])
        self._nodes = aligned_zeros(size + len(self._rows))
        self._nodes[:size] = self._iterate.vectors
        self._step_sizes = np.ones(size, np.float32)
        self._step_sizes[0] = 0
        self._step_sizes[1 : 1 + relaxation.inputs] = _INPUT_STEP_SIZE
        self._work = aligned_zeros(4 + 2 * MEMORY, len(self._nodes))
        self._history = np.array([0, 0.01 * size, *np.zeros(MEMORY)])
        self._is_fresh = True
        clips = relaxation.clips
        forms = rows.terms[clips.excesses - size] * relaxation.scales[clips.excesses, None]
        self._changes = np.zeros(len(self._lengths))  # of each clip's excess from its twin's
        self._changes[clips.values] = np.sqrt(squared_lengths(forms - forms[self._products.twins]))

    @property
    def cost(self) -> float:
        squared = self._relaxation.size**2
        evaluation = 3e-5 + 4.5e-10 * squared + 1.2e-8 * len(self._keys)
        return self._evaluations * evaluation + self._passes * (1.5e-3 + 3e-8 * squared)

    def bound(self, goal: float, known: float, rounds: int, deadline: Deadline) -> SearchOutcome:
        for _ in range(_ADVANCES):
            self._advance(_BRIEF)
        is_stalled = False
        if not self._is_resumed and self.estimate > WITHIN_REACH * goal and known < np.inf:
            rounds = 0  # a rough bound for each objective shows which of them deserve more
        for _ in range(rounds):
            before = self.estimate
            # The further below the goal, the rougher the multipliers may be.
            is_done = before < _WELL_BELOW * goal or has_done_enough(before, known, goal)
            if is_done or is_stalled or deadline.passed:
                break
            for _ in range(_ADVANCES):
                self._advance(_LONG)
            is_stalled = self._is_stalled(before, goal)
        bound = self._settled_bound(goal, deadline)
        # Where the proof is the weak part, more search helps and halving does not.
        return SearchOutcome(bound, is_stalled and bound - self.estimate < self.estimate - goal)

    def _settled_bound(self, goal: float, deadline: Deadline) -> float:
        """A proof needs vectors that are best for their multipliers, more than feasible ones."""
        for _ in range(_SETTLINGS):
            self._improve(_SETTLING)
            excess = self.estimate - goal
            least = _LEAST_SPARE * max(abs(self.estimate), abs(goal))
            spare = max(least, _SPARE_OF_EXCESS * excess, -_SPARE_OF_ROOM * excess)
            self._passes += 1
            self._prove(self._iterate.multipliers, spare)
            good_enough = self.estimate + 2 * spare if excess > 0 else goal
            if self._bound <= good_enough or deadline.passed:
                break
        for factor in _MORE_SPARE:
            if self._bound > max(goal, self.estimate + 2 * factor * spare):
                self._prove(self._iterate.multipliers, factor * spare)
        return self._bound

    def _advance(self, effort: SearchEffort) -> None:
        """Add the constraints that are violated, drop those of no use, and improve the vectors."""
        if not self._is_fresh:
            multipliers = self._iterate.multipliers
            kept = multipliers > 0
            fresh = violated_among_symbols(self._relaxation, self._nodes)
            fresh = fresh[self._products.exist(fresh)]
            self._use(np.append(self._keys[kept], fresh), multipliers[kept])
            self._passes += 1
        self._is_fresh = False
        self._set_problem()
        self._improve(effort)

    def _set_problem(self) -> None:
        """Scale each side by its largest term, and a change of an excess by its own length."""
        relaxation = self._relaxation
        sides = self._products.sides(self._keys)
        kind, a, b, _ = parts_of(self._keys)
        sizes = []
        for side in sides:
            terms = np.abs(side.factors)
            terms[:, 1:] *= self._lengths[side.places]
            sizes.append(terms.max(axis=1) + TINY)
        at = kind == CHANGE
        sizes[1][at] = self._changes[a[at]] / sides[1].units[at] + 1e-4 * sizes[1][at]
        self._sizes = np.array(sizes)
        count = len(self._keys)
        products = len(self._of_objective)
        places = np.zeros((count + products, 4), np.uint32)
        places[:count] = np.hstack([side.places for side in sides])
        places[count:, ::2] = len(self._lengths) + np.arange(2 * products).reshape(2, -1).T
        factors = np.zeros((len(places), 7), np.float32)
        factors[:count, :3] = sides[0].factors / sizes[0][:, None]
        factors[:count, 3:6] = sides[1].factors / sizes[1][:, None]
        factors[count:, [1, 4]] = 1.0
        is_on_input = (kind == PAIR) & (a == b) & (a <= relaxation.inputs)
        is_limit = (kind == PAIR) & (a == 0)
        penalties = np.where(is_on_input | is_limit, _ON_INPUTS, _PENALTIES[kind]) / relaxation.size
        self._problem = places, factors, np.append(penalties, np.zeros(products))

    def _improve(self, effort: SearchEffort) -> None:
        places, factors, penalties = self._problem
        per_multiplier = self._sizes.prod(axis=0) / self._least_scale
        scaled = self._iterate.multipliers * per_multiplier
        multipliers = np.append(scaled, self._of_objective).astype(np.float32)
        penalties = (effort.penalty * penalties).astype(np.float32)
        value, evaluations = maximize(
            (self._rows, self._widths, places, factors, penalties),
            self._step_sizes,
            multipliers,
            self._nodes,
            self._work,
            self._history,
            effort.rounds,
            effort.updates,
        )
        self._evaluations += evaluations
        vectors = np.nan_to_num(self._nodes[: self._relaxation.size]).astype(float)
        found = multipliers[: len(scaled)] / per_multiplier
        self._iterate = Iterate(vectors, found, float(value) * self._least_scale)

    def _usual_constraints(self) -> Indices:
        """Add each unit's convex hull, and the rows of the set."""
        relaxation = self._relaxation
        clips = relaxation.clips
        slacks = np.arange(relaxation.size, len(relaxation.names))
        slacks = np.setdiff1d(slacks, [clips.values, clips.excesses])
        keys = np.concatenate(
            [
                keys_of(PAIR, clips.values, clips.excesses, 1),
                keys_of(PAIR, clips.values, clips.excesses, 2),
                keys_of(PAIR, 0 * slacks, slacks, 0),
            ]
        )
        return np.append(self._products.usual(), keys[self._products.exist(keys)])

    def _first_vectors(self) -> Array:
        vectors = self._rng.normal(0, 0.1, (self._relaxation.size, WIDTH))
        vectors[0] = np.eye(WIDTH)[0]
        return vectors
