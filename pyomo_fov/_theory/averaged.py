"""What a built-in algorithm's theorem gives where the step does not contract.

Its norm can bound the residual badly: ADMM's weighs `z` by the tiny sigma. The derived norm bounds
it well, but has a factor just above 1. An inequality between the two gives the best of each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_fov._algebra.fit import BoxNorm
from pyomo_fov._algebra.squares import QuadraticForm
from pyomo_fov._algorithms.method import Recipe
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.memo import memo
from pyomo_fov._problems.constraint_forms import width_range
from pyomo_fov._problems.one_sided import OneSided
from pyomo_fov._problems.qp import QP
from pyomo_fov._programs.extent import analyse
from pyomo_fov._rates.inequality import Pair
from pyomo_fov._theory.decay import Decay, Moves
from pyomo_fov._theory.fixed_points import resting_states
from pyomo_fov._theory.interior import interior_of
from pyomo_fov._theory.solutions import solution_sizes
from pyomo_fov._theory.tails import Sublinear
from pyomo_fov._theory.theory import Claim, Theory

_MEMORIES = (0.7, 0.9, 0.99)
_RATIOS = 1.15 ** np.arange(-10, 40)
_FORGOTTEN = 1e-30


def for_ever(theory: Theory, moves: Callable[[Decay], Moves]) -> list[Claim]:
    """Return a level bound in the derived norm, for all K past the first moves."""
    derived, textbook = theory.derived, theory.textbook
    if not (derived and textbook and derived.bounds_residual and theory.steady.last == np.inf):
        return []
    if derived.loop.device_error or (transfer := memo(derived, _transfer, textbook)) is None:
        return []
    mine, theirs = moves(derived), moves(textbook)
    lengths = np.maximum(mine.lengths, transfer[1] * theirs.lengths)
    tail = derived.tail(replace(mine, lengths=lengths), theory.through)
    level = replace(tail, rate=np.ones(1), last=np.full(1, np.inf))
    return [Claim(level, exact=derived.loop.steady.exact)]


def last_resort(theory: Theory, deadline: Deadline) -> list[Claim]:
    """Return the bound that falls with the root of K, if the fixed points can be confined."""
    textbook, origin = theory.textbook, theory.recording.problem._origin
    if not (textbook and isinstance(origin, Recipe) and theory.steady.last == np.inf):
        return []
    if textbook.loop.device_error:  # errors can carry a run any distance from the fixed points
        return []
    if not textbook.bounds_residual or (resting := _fixed_points(origin, theory, deadline)) is None:
        return []
    steady, share = theory.steady, textbook.contraction.averaged or 0.5
    first = steady.enclosure.states[steady.first]
    apart = np.maximum(first.upper - resting.lower, resting.upper - first.lower)
    length = float(BoxNorm(textbook.loop.basis)(apart)) * (share / (1 - share)) ** 0.5
    # The runs stay as near to a fixed point as they start, which bounds them for ever.
    options = [(textbook, 1.0, 0.0)]
    if theory.derived and (transfer := memo(theory.derived, _transfer, textbook)):
        options.append((theory.derived, transfer[1], np.log(_FORGOTTEN) / np.log(transfer[0])))
    claims = []
    for decay, ratio, delay in options:
        moves = decay.moves(steady.enclosure, steady.enclosure.residuals.magnitude)
        far = max(moves.lengths[-1], ratio * length)
        tail = decay.tail(
            replace(moves, lengths=np.append(moves.lengths[:-1], far)), 1 + steady.first + 4
        )
        level = decay.loop.gain * ratio * length
        floor = float(tail.floor[0] + _FORGOTTEN * tail.level[0])
        claims.append(Claim(Sublinear(steady.first + 1 + np.ceil(delay), level, floor), exact=True))
    return claims


def _fixed_points(origin: Recipe, theory: Theory, deadline: Deadline) -> Interval | None:
    method, family = origin.method, origin.family
    parameters = analyse(theory.recording.problem.parameters).region
    if method.rows is not None and (width_range(method.rows, parameters)[0] < 0).any():
        return None
    if list(method.state) == ["z"]:
        sizes = solution_sizes(family, Interval(parameters.lower, parameters.upper))
        return Interval(-sizes, sizes) if np.isfinite(sizes).all() else None
    if not isinstance(family, QP):
        return None
    interior = interior_of(OneSided.of(family), parameters, deadline)
    if interior is None or interior.notes:
        return None
    y = interior.multipliers(len(family.A), parameters)
    if not np.isfinite(y.magnitude).all():
        return None
    return resting_states(method, parameters, interior.z, y if len(y.lower) else None)


def _transfer(derived: Decay, textbook: Decay) -> tuple[float, float] | None:
    """Return `m` and `r` with `derived[k+1]^2 <= m^2 derived[k]^2 + (1 - m^2) (r textbook[k])^2`.

    So the derived length never rises above `r` times a bound on the textbook's.
    """
    assert derived.contraction.scales is not None
    pair = Pair(derived.loop.feedback, derived.contraction.scales)
    theirs = textbook.loop.basis @ derived.loop.lift
    if (
        np.abs(theirs @ derived.loop.basis - textbook.loop.basis).max()
        > 1e-9 * abs(textbook.loop.basis).max()
    ):
        return None  # the textbook's norm sees a direction that the derived one does not
    old, other = QuadraticForm.square(pair.old), QuadraticForm.square(pair.old.mapped(theirs))
    rest = [(-1.001, QuadraticForm.square(pair.new)), (-1.0, pair.sectors)]
    for ratio in _RATIOS / np.median(np.linalg.svd(theirs, compute_uv=False)[:2]):
        for memory in _MEMORIES:
            terms = [(memory**2, old), ((1 - memory**2) * ratio**2, other), *rest]
            if QuadraticForm.sum(terms).is_nonnegative():
                return memory, float(ratio)
    return None
