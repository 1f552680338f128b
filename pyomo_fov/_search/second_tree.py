"""When to work on the quadratic tree, by what it and the linear one have lately gained."""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.forms import free_inputs
from pyomo_fov._core.arrays import Array
from pyomo_fov._quadratic.clips import count_clips
from pyomo_fov._search.frontier import LANE_SHARES, Frontier
from pyomo_fov._search.pieces import FEW_INPUTS, Findings, Piece
from pyomo_fov._search.run import Run

_START_UP = 3.0  # modelled seconds of other work, before which most runs that close have closed
_MOST_CLIPS = 1_500
_LEAST_SHARE, _MOST_SHARE = 0.02, 16.0  # as a multiple of the linear tree's time
_LEADING = 2.0
_MEMORY = 6.0  # modelled seconds of a tree's own work that its rate looks back over
_TASK_COST = 0.4
_CLOSING = 0.3  # what closing an objective gains, besides the narrowing
_LINEAR_NARROWING = 0.02  # it is wasted if the quadratic tree, which starts afresh, closes it


class _Rate:
    """Gain for each modelled second, with the past fading out."""

    def __init__(self) -> None:
        self._gain, self._cost = 0.0, 1e-3

    def spend(self, cost: float) -> None:
        fading = np.exp(-cost / _MEMORY)
        self._gain, self._cost = fading * self._gain, fading * self._cost + cost

    def gain(self, amount: float) -> None:
        self._gain += amount

    def __float__(self) -> float:
        return float(self._gain / self._cost + 1e-9)


class SecondTree:
    """Each objective's bound is the lower of the two trees'."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._frontier: Frontier | None = None
        uses, few = run.settings.uses, len(free_inputs(run.enclosure)) <= FEW_INPUTS
        self._is_wanted = (
            uses("quadratic") and uses("affine_forms") and not (few and uses("regions"))
        )
        self._linear, self._own = _Rate(), _Rate()
        self._spent, self._credit = dict.fromkeys(LANE_SHARES, 0.0), -_START_UP

    def earn(self, linear_cost: float) -> None:
        """Count work on the linear tree."""
        self._linear.spend(linear_cost)
        self._credit += linear_cost * self._share

    @property
    def leads(self) -> bool:
        """Then the linear tree does best to close what it can, and to leave the narrowing."""
        return self._share > _LEADING

    @property
    def _share(self) -> float:
        lead = float(self._own) / float(self._linear) if any(self._spent.values()) else 1.0
        return min(max(lead**2, _LEAST_SHARE), _MOST_SHARE)

    def take(self, alone: bool = False) -> tuple[str, Piece] | None:
        """Return a lane and its piece, if this tree's turn has come."""
        if not (self._is_wanted and (alone or self._credit > 0)):
            return None
        run = self._run
        if self._frontier is None:
            is_small = count_clips(run.graph, run.enclosure.units) <= _MOST_CLIPS
            self._frontier = Frontier(run.ledger, run.enclosure.inputs, singly=is_small)
        for lane in sorted(self._spent, key=lambda lane: self._spent[lane] / LANE_SHARES[lane]):
            if piece := self._frontier.take(lane, run.ledger.targets):
                self._charge(lane, _TASK_COST)  # in advance, as for the linear tree
                run.statistics["pieces_to_relax"] += 1
                return lane, piece
        self._credit = min(self._credit, 0.0)
        return None

    def finish(self, lane: str, piece: Piece, findings: Findings) -> None:
        assert self._frontier is not None
        self._frontier.replace([piece], findings)
        self._charge(lane, findings.cost - _TASK_COST)
        self._own.spend(findings.cost)

    def record(self, linear: Frontier) -> None:
        """Write both trees' bounds to the ledger, and credit each with what it takes off."""
        trees = (linear, self._linear, _LINEAR_NARROWING), (self._frontier, self._own, 1.0)
        for frontier, rate, weight in trees:
            if frontier is not None:
                before = self._excess(weight)
                frontier.record()
                rate.gain(float(np.fmax(before - self._excess(weight), 0.0).sum()))

    def _charge(self, lane: str, cost: float) -> None:
        self._spent[lane] += cost
        self._credit -= cost

    def _excess(self, weight: float) -> Array:
        """How far each objective is from closed, on a scale that stays finite."""
        ledger = self._run.ledger
        with np.errstate(all="ignore"):
            return np.where(
                ledger.open,
                _CLOSING + weight * np.fmin(1 - ledger.targets[:, None] / ledger.upper, 1),
                0.0,
            )
