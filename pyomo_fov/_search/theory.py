"""Put a rate to work in a run.

A user's rate is not proved, so it never narrows the enclosure, on which all other methods build.
It writes only to the ledger, which labels such bounds and can drop them again.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._search.run import Run
from pyomo_fov._theory.contraction import NoRate
from pyomo_fov._theory.decay import Decay, Decayed
from pyomo_fov._theory.rates import contraction_of

_LARGEST_STATE = 600  # a rate takes dense factorisations, which no time limit can interrupt
_USER_RATE_NOTE = (
    'Bounds with the method "user_rate" rest on the rate given with the problem, which was tested '
    "by simulation but not proved."
)
_prepared: WeakKeyDictionary[Run, Decay | None] = WeakKeyDictionary()


def narrow_by_theory(run: Run, k: int) -> None:
    """Narrow state `k + 1` and the residual of stage `k`, after its interval propagation."""
    decay = _decay(run)
    if decay is None:
        return
    if run.problem.rate is not None:
        _prove(run, decay, "user_rate", k + 1)
        return
    decayed = _prove(run, decay, "theory", k + 1)
    old, new = run.enclosure.states[k], run.enclosure.states[k + 1]
    lower = np.nextafter(old.lower - decayed.moves[k], -np.inf)
    upper = np.nextafter(old.upper + decayed.moves[k], np.inf)
    improved = (lower > new.lower) | (upper < new.upper)
    run.statistics[f"theory_share_{k + 1}"] = improved.mean().item()
    new.narrow(lower, upper)
    run.enclosure.residuals[k].narrow(-decayed.residuals[k], decayed.residuals[k])


def extend_by_theory(run: Run) -> None:
    """Turn what is proved at each K into bounds for every later K."""
    decay, count = _decay(run), run.graph.iterations
    if decay is None:
        return
    if run.problem.rate is not None:
        _prove(run, decay, "user_rate", count)
        return
    _prove(run, decay, "theory", count)
    if (_known(run, "milp") < _known(run, "theory")).any():
        _prove(run, decay, "milp", count)


def _prove(run: Run, decay: Decay, method: str, count: int) -> Decayed:
    """Carry forward the first bounds that assume no more than `method`, under that name."""
    known = _known(run, method)[:count]
    decayed = decay.carry(run.enclosure, known, count)
    gained = np.where(decayed.residuals < known, decayed.residuals, np.inf)
    if np.isfinite(gained).any():
        run.ledger.prove(method, np.hstack([gained, gained]), slice(count))
        if method == "user_rate" and _USER_RATE_NOTE not in run.notes:
            run.notes.append(_USER_RATE_NOTE)
    return decayed


def _known(run: Run, method: str) -> Array:
    """Bound the absolute value of each residual entry."""
    rise, fall = np.hsplit(run.ledger.upper_through(method), 2)
    residuals = run.enclosure.residuals
    return np.maximum(np.minimum(rise, residuals.upper), np.minimum(fall, -residuals.lower))


def _decay(run: Run) -> Decay | None:
    if not run.settings.uses("theory") or (run.deadline.passed and run not in _prepared):
        return None
    if run not in _prepared:
        try:
            if run.graph.state_size > _LARGEST_STATE:
                raise NoRate(f"the state has more than {_LARGEST_STATE} entries")
            _prepared[run] = Decay(run.graph, contraction_of(run.problem, run.graph, run.domain))
        except NoRate as reason:
            _prepared[run] = None
            if run.problem.rate is not None:
                run.warn(f"the rate was not used: {reason}")
    return _prepared[run]
