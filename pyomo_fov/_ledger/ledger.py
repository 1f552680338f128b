"""The book of what is known: the largest residuals reached, and the bounds proved.

Tables have a row for each iteration, from 0, and a column for each *signed component*: column `i`
is residual entry `i`, and column `residual_size + i` is minus that entry.
For the 2-norm there is one column.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._core.arrays import Array, Mask
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.result import Certificate, Status
from pyomo_fov._graph.graph import Graph
from pyomo_fov._graph.replay import Script
from pyomo_fov._graph.simulate import simulate
from pyomo_fov._ledger.reached import run_out
from pyomo_fov._ledger.settings import Settings
from pyomo_fov._sets.domain import Domain

# From the one that assumes least to the one that assumes most. A certificate names the last of
# them that it needs.
GROUNDS = (
    "interval",
    "affine",
    "dual",
    "quadratic",
    "splitting",
    "regions",
    "lp",
    "theory",
    "solver_lp",
    "milp",
    "user_rate",
)
FLOOR = 1e-11  # relative to the terms that the residual is the difference of
_SMALLEST_FLOOR = 1e-240  # rounding is no longer relative near underflow
_BATCH_ENTRIES = 200_000

# From `lower`, the bound that is good enough for each K; inf where none is needed.
Targets = Callable[[Array], Array]


def weaker(*methods: str) -> str:
    """Return the method that assumes most."""
    return max(methods, key=GROUNDS.index)


class Ledger:
    """Holds each bound against every residual seen, and drops a method that is contradicted."""

    def __init__(
        self,
        graph: Graph,
        script: Script,
        domain: Domain,
        settings: Settings,
        clock: Deadline,
        warn: Callable[[str], None],
        targets: Targets | None = None,
    ) -> None:
        self._graph, self._script, self._domain, self._settings = graph, script, domain, settings
        self._clock, self._warn, self._own_targets = clock, warn, targets
        shape = graph.iterations, graph.objective_count
        self.reached = np.full(shape, -np.inf)
        self.lower = np.zeros(graph.iterations)
        self._largest = np.zeros(graph.iterations)  # in the graph
        self.witnesses = np.tile(domain.centre, (graph.iterations, 1))
        self.upper = np.full(shape, np.inf)
        self.floor = np.zeros(graph.iterations)
        self._by_method: dict[str, Array] = {}
        self.discarded: list[str] = []
        self._changed = np.zeros(graph.iterations)
        self.offer(domain.centre[:, None])

    def offer(self, points: Array) -> Array:
        """Move points into the set, replay them and keep the best. Return their residual norms."""
        if not points.size:
            return np.empty((len(self.lower), 0))
        points = self._domain.retract(np.nan_to_num(points))
        batch = max(1, _BATCH_ENTRIES // self._graph.stages[0].width)
        with np.errstate(over="ignore", invalid="ignore"):
            norms = [
                self._replay(points[:, i : i + batch]) for i in range(0, points.shape[1], batch)
            ]
        if (self.reached > self.upper).any():
            self._drop_contradicted()
        return np.hstack(norms)

    def prove(self, method: str, bounds: Array | float, where: object = ...) -> None:
        """Record upper bounds that hold on the whole set, for the table entries `[where]`."""
        assert method in GROUNDS, method
        table = self._by_method.setdefault(method, np.full(self.upper.shape, np.inf))
        table[where] = np.fmin(table[where], bounds)  # type: ignore[index,call-overload]
        if (table < self.reached).any():
            self._drop_contradicted()
        before = self.upper.max(axis=1)
        np.minimum(self.upper, self._by_method.get(method, np.inf), out=self.upper)
        self._changed[self.upper.max(axis=1) < before] = self._clock.elapsed

    def entries(self) -> tuple[Array, Array, dict[str, Array]]:
        return self.witnesses, self.reached, self._by_method

    def absorb(self, entries: tuple[Array, Array, dict[str, Array]]) -> None:
        """Take in the witnesses and bounds of a copy of this ledger."""
        witnesses, reached, by_method = entries
        np.maximum(self.reached, reached, out=self.reached)
        self._drop_contradicted()
        self.offer(np.unique(witnesses[(witnesses != self.witnesses).any(axis=1)], axis=0).T)
        for method, table in by_method.items():
            self.prove(method, table)

    def upper_through(self, method: str) -> Array:
        """Return the bounds that assume no more than this method does."""
        upper = np.full(self.upper.shape, np.inf)
        for name in GROUNDS[: GROUNDS.index(method) + 1]:
            np.minimum(upper, self._by_method.get(name, np.inf), out=upper)
        return upper

    def prove_enclosure(self, method: str, enclosure: Enclosure) -> None:
        self.prove(method, self._graph.objective_bounds(*vars(enclosure.residuals).values()))

    @property
    def targets(self) -> Array:
        """For each iteration, the bound that is good enough."""
        if self._own_targets is not None:
            return np.maximum(self._own_targets(self.lower), self.floor)
        targets = self._settings.targets(self.lower)
        return np.maximum(targets, self.floor) if self._settings.tolerance is None else targets

    @property
    def open(self) -> Mask:
        """Which signed components are still above their target."""
        return self.upper > self.targets[:, None]

    @property
    def finished(self) -> bool:
        return not self.open.any()

    def certificates(self, reason: Status) -> list[Certificate]:
        """Return the brackets. Those that are not closed get `reason` as their status."""
        upper = np.maximum(self.upper.max(axis=1), 0.0)
        wanted = np.any(self.open, axis=1)
        certificates = []
        for k, method in enumerate(self._methods(upper)):
            status: Status = reason if wanted[k] else "open"
            if upper[k] <= (1 + self._settings.gap) * self.lower[k]:
                status = "closed"
            elif upper[k] <= self.floor[k]:
                status = "below_floor"
            x, start = self._graph.split(self.witnesses[k])
            certificates.append(
                Certificate(
                    iteration=k + 1,
                    lower=float(self.lower[k]),
                    upper=float(upper[k]),
                    x=x,
                    start=start,
                    status=status,
                    method=method,
                    floor=float(self.floor[k]),
                    seconds=float(self._changed[k]),
                )
            )
        return certificates

    def _methods(self, upper: Array) -> list[str]:
        """Name, for each iteration, the earliest method that with those before it gives `upper`."""
        names = np.full(len(upper), "none", dtype=object)
        so_far = np.full(self.upper.shape, np.inf)
        for method in filter(self._by_method.__contains__, GROUNDS):
            np.minimum(so_far, self._by_method[method], out=so_far)
            names[(names == "none") & (so_far.max(axis=1) <= upper) & (upper < np.inf)] = method
        return list(names)

    def _replay(self, points: Array) -> Array:
        norms, leaders = np.empty((len(self.lower), points.shape[1])), {}
        for k, (stage, signals) in enumerate(simulate(self._graph, points)):
            residual = stage.residual(signals)
            norms[k] = self._graph.norm_of(residual)
            finite = np.isfinite(norms[k])
            if not finite.all():  # an overflow proves nothing
                residual, norms[k, ~finite] = residual[:, finite], 0.0
            extremes = norms[k].max()
            if self._graph.norm != 2:
                least, most = (
                    residual.min(axis=1, initial=np.inf),
                    residual.max(axis=1, initial=-np.inf),
                )
                extremes = np.concatenate([most, -least])
            np.maximum(self.reached[k], extremes, out=self.reached[k])
            best = norms[k].argmax()
            terms = stage.residual.absolute(np.abs(signals[:, best])).max()
            if np.isfinite(terms):
                self.floor[k] = max(self.floor[k], FLOOR * terms, _SMALLEST_FLOOR)
            if norms[k, best] > self._largest[k]:
                self._largest[k], leaders[k] = norms[k, best], best
        if leaders:
            self._confirm(points[:, sorted(set(leaders.values()))], 1 + max(leaders))
        return norms

    def _confirm(self, points: Array, count: int) -> None:
        """Take `lower` from the step's own operations, which round in their own way."""
        found = run_out(self._script, points, count)
        better = np.flatnonzero(found.largest > self.lower[:count])
        self.lower[better], self.witnesses[better] = (
            found.largest[better],
            points.T[found.leaders[better]],
        )
        self._changed[better] = self._clock.elapsed

    def _drop_contradicted(self) -> None:
        for method, table in list(self._by_method.items()):
            wrong = (table < self.reached).any(axis=1)
            if wrong.any():
                self.discarded.append(method)
                del self._by_method[method]
                self.upper = self.upper_through(GROUNDS[-1])
                self._warn(
                    f"a replayed residual at K={wrong.argmax() + 1} is above a bound from "
                    f"{method!r}, so that method's bounds so far were discarded"
                )
