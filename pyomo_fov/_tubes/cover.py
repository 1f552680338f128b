"""Split the set until each piece has a tail that is good enough, the worst piece first."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._sets.domain import Domain
from pyomo_fov._theory.tails import Tails
from pyomo_fov._tubes.frame import Frame
from pyomo_fov._tubes.tube import Goal, Tube
from pyomo_fov._workers.pool import Lost, Pool

_ENTRIES_PER_BATCH = 80_000  # of the references' signals, so that they stay in the cache
_MOST_PIECES = 300_000
_FIRST_VERDICT, _PROMISE_PER_DOUBLING = 1_200, 0.1  # pieces, and the share that they must prove
_NARROWEST = 1e-8
_SAMPLES = 1_000
_SECONDS_BETWEEN_LOOKS = 0.25


class Pieces:
    """Boxes in a frame, one to a column, that cover the set at every moment.

    Attributes:
        examined: How many pieces have had a tube.
    """

    def __init__(self, tube: Tube, domain: Domain, goal: Goal, deadline: Deadline) -> None:
        loop, graph = tube.loop, tube.loop.steady.graph
        effects = np.vstack([loop.state, loop.arguments])[:, 1 : loop.head]
        effects = np.pad(effects, ((0, 0), (0, graph.inputs.size - graph.parameter_size)))
        effects = np.vstack([effects, loop.basis @ graph.start.dense()[:, 1:]])
        self.goal, self.examined, self._next_verdict = goal, 0, 2.0 * _FIRST_VERDICT
        self._frame, self._tube = Frame.of(domain, effects), tube
        self._history: list[tuple[int, float]] = []
        self._samples = self._frame.coordinates(domain.sample(np.random.default_rng(0), _SAMPLES))
        whole = self._frame.whole[:, None]
        # One table, so that Ctrl-C cannot leave the boxes and their tails out of step.
        self._table = _Table(
            whole, *_examine((self._tube, self._frame), whole, goal, deadline.remaining)
        )
        self._batch = max(2, _ENTRIES_PER_BATCH // (loop.state.shape[1] * (1 + len(whole.lower))))

    @property
    def tails(self) -> Tails:
        return self._table.tails.condensed()

    @property
    def worst(self) -> float:
        return float(self.goal.scores(self._table.tails).max())

    def share_within(self, score: float) -> float:
        """Estimate, by samples, the share of the set in pieces that have at most this score."""
        boxes = self._table.boxes[:, self.goal.scores(self._table.tails) > score]
        inside = np.ones((_SAMPLES, boxes.lower.shape[1]), dtype=bool)
        for at, lower, upper in zip(self._samples, boxes.lower, boxes.upper, strict=True):
            inside &= (lower <= at[:, None]) & (at[:, None] <= upper)
        return float(1 - inside.any(axis=1).mean())

    def is_hopeless(self, useful: float) -> bool:
        """Say whether so many pieces have given so little that more would hardly do better."""
        if self.examined < self._next_verdict:
            return False
        self._next_verdict = 1.5 * self.examined
        return self.share_within(useful) < min(
            _PROMISE_PER_DOUBLING * np.log2(self.examined / _FIRST_VERDICT), 0.9
        )

    @property
    def is_stalled(self) -> bool:
        """Whether four times as many pieces have gained less than a tenth."""
        earlier = [worst for count, worst in self._history if 4 * count <= self.examined]
        return bool(earlier) and self.worst > 0.9 * earlier[-1]

    def refine(
        self, workers: int, executor: Executor | None, deadline: Deadline, stop: Callable[[], bool]
    ) -> None:
        """Work until the goal is met, the time is up, or `stop` says so after a batch."""
        out: set[int] = set()
        with Pool(workers, executor, (self._tube, self._frame)) as pool:
            while not deadline.passed:
                while pool.pending < pool.workers + (pool.workers > 1):
                    chosen = self._worst_pieces(out, pool.workers)
                    if not len(chosen):
                        break
                    halves, parents = self._halves(chosen)
                    numbers = self._table.numbers[chosen]
                    out.update(numbers.tolist())
                    job = numbers, halves, self._table.tails[parents]
                    pool.submit(job, _examine, halves, self.goal, deadline.remaining)
                if not pool.pending:
                    return
                for job, found in pool.collect(min(_SECONDS_BETWEEN_LOOKS, deadline.remaining)):
                    if not isinstance(found, Lost):  # else its pieces stay as they are
                        self._take(*job, *found)
                        out.difference_update(job[0].tolist())
                    if stop():
                        return

    def _worst_pieces(self, out: set[int], workers: int) -> Indices:
        table = self._table
        scores = self.goal.scores(table.tails)
        can_split = table.boxes.radius.max(axis=0, initial=0.0) > _NARROWEST
        if len(scores) > _MOST_PIECES or not can_split[scores.argmax()]:
            return np.zeros(0, dtype=int)
        wanted = np.flatnonzero(can_split & (scores > self.goal.enough))
        most = min(self._batch // 2, -(-len(wanted) // workers))
        wanted = wanted[~np.isin(table.numbers[wanted], list(out))]
        return wanted[np.argsort(-scores[wanted], kind="stable")[:most]]

    def _halves(self, chosen: Indices) -> tuple[Interval, Indices]:
        """Halve each piece along the axis most to blame. Return the halves and their parents."""
        parents, table = np.tile(chosen, 2), self._table
        boxes, blame = table.boxes[:, parents], np.nan_to_num(table.blame[:, parents])
        blame = np.where(blame.any(axis=0), blame, boxes.radius) * (boxes.radius > _NARROWEST)
        axis, left = (blame + 1e-300 * boxes.radius).argmax(axis=0), np.arange(len(chosen))
        right, middle = left + len(chosen), boxes.centre[axis[left], left]
        boxes.upper[axis[left], left] = boxes.lower[axis[right], right] = middle
        boxes, meets = self._frame.shrunk(boxes)
        meets[0] |= not meets.any()  # a task needs one
        return boxes[:, meets], parents[meets]

    def _take(
        self, numbers: Indices, halves: Interval, inherited: Tails, found: Tails, blame: Array
    ) -> None:
        found = self.goal.better(found, inherited)
        self._table = self._table.replacing(numbers, _Table(halves, found, blame))
        self.examined += len(found.rate)
        self._history.append((self.examined, self.worst))


class _Table:
    def __init__(self, boxes: Interval, tails: Tails, blame: Array) -> None:
        self.boxes, self.tails, self.blame = boxes, tails, blame
        self.numbers = np.arange(len(tails.rate))

    def replacing(self, numbers: Indices, new: _Table) -> _Table:
        kept = ~np.isin(self.numbers, numbers)
        lower, upper, blame = (
            np.hstack([mine[:, kept], theirs])
            for mine, theirs in zip(self._arrays, new._arrays, strict=True)
        )
        table = _Table(Interval(lower, upper), Tails.joined([self.tails[kept], new.tails]), blame)
        table.numbers = np.append(self.numbers[kept], self.numbers[-1] + 1 + new.numbers)
        return table

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.boxes.lower, self.boxes.upper, self.blame


def _examine(
    shared: tuple[Tube, Frame], boxes: Interval, goal: Goal, seconds: float
) -> tuple[Tails, Array]:
    tube, frame = shared
    return tube.follow(frame.forms(boxes), goal, Deadline(seconds))
