"""A rate in the one form that the bounds use, and its test by simulation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._bounds.interval import propagate_intervals
from pyomo_fov._core.arrays import Array, Mask
from pyomo_fov._core.domain import Domain
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._graph.graph import Graph
from pyomo_fov._graph.simulate import simulate
from pyomo_fov._graph.trace import stage_rounding

_ROUNDINGS_PER_MOVE = 10  # docs/theory.md counts them
_TEST_POINTS = 64
_TEST_ITERATIONS = (50, 500)


class NoRate(ProblemError):
    """No rate is proved for a problem. The message says why."""


@dataclass(frozen=True)
class Light:
    """The state's first `count` entries, which weigh so little that a length hardly limits them.

    They have their own rows in the metric, and their own length: in the next move at most `memory`
    times what it is in this one, plus `drive` times this move's whole length.
    """

    count: int = 0
    memory: float = 0.0
    drive: float = 0.0


@dataclass(frozen=True, eq=False)
class Contraction:
    """How the *move* `d[k] = s[k + 1] - s[k]` shrinks. Its *length* is `|metric @ d[k]|`.

    From `k = first` on, each length is at most `factor` times the one before.

    Attributes:
        metric: A square root of the metric.
        inner: A matrix with `|inner @ d[k]| <= length[k]`, usually `metric`. It is invertible,
            but for a zero column at each entry of the state that the step never reads.
        ahead: A matrix with `length[k + 1] <= |ahead @ d[k]|`, where one is known that the
            residual bounds better than it bounds the length.
        averaged, radius: As in `Rate`, with the radius measured from state `first`.
    """

    metric: Array
    inner: Array
    factor: float = 1.0
    averaged: float | None = None
    radius: float | None = None
    ahead: Array | None = None
    first: int = 0
    light: Light = field(default_factory=Light)

    @property
    def kept(self) -> Mask:
        """The entries of the state that the step reads."""
        return np.count_nonzero(self.inner, axis=0) > 0

    def slacks(self, state_rounding: Array) -> tuple[float, float]:
        """Bound what one iteration's rounding adds to the whole length and the light one."""
        weighted = _ROUNDINGS_PER_MOVE * np.abs(self.inner) @ state_rounding
        whole, light = (float(_length(part)) for part in (weighted, weighted[: self.light.count]))
        return whole, light + self.light.drive * whole

    def decayed(self, sizes: Array, slacks: tuple[float, float]) -> Array:
        """Tighten a row of bounds on the lengths, and one on the light entries' lengths."""
        factor, memory, drive = self.factor, self.light.memory, self.light.drive
        whole, light = sizes.tolist()
        light[0] = min(light[0], whole[0])
        for k in range(1, len(whole)):
            whole[k] = min(whole[k], factor * whole[k - 1] + slacks[0])
            carried = memory * light[k - 1] + drive * whole[k - 1] + slacks[1]
            light[k] = min(light[k], whole[k], carried)
        return np.array([whole, light])

    def lengths_from_radius(self, count: int, slack: float) -> Array:
        """Bound the first lengths by the Krasnoselskii-Mann rate."""
        if self.averaged is None or self.radius is None:
            return np.full(count, np.inf)
        moves = np.arange(1, count + 1)
        return self.radius * np.sqrt(self.averaged / (1 - self.averaged) / moves) + moves * slack


def refuse_if_contradicted(contraction: Contraction, graph: Graph, domain: Domain) -> None:
    """Run the algorithm from corners and samples of the set, and hold the rate against each run."""
    if len(set(graph.stages[contraction.first :])) > 1:
        raise NoRate("the step or the residual changes with k")
    count = int(np.clip(graph.iterations, *_TEST_ITERATIONS))
    longer = replace(graph, stages=(graph.stages + graph.stages[-1:] * count)[:count])
    from_radius = contraction.lengths_from_radius(count, 0.0)
    last, slack = None, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for k, (stage, signals) in enumerate(simulate(longer, trial_points(domain))):
            rounding = stage_rounding(stage, np.abs(signals).max(axis=1))
            slack = max(slack, contraction.slacks(rounding[: graph.state_size])[0])
            move = contraction.metric @ (stage.state(signals) - signals[graph.state_signals])
            if k < contraction.first:
                continue
            excess = {"radius": _length(move) - from_radius[k - contraction.first] - k * slack}
            if last is not None:
                excess["factor"] = _length(move) - contraction.factor * _length(last)
                if (share := contraction.averaged) is not None:
                    excess["averaged"] = _length(move - (1 - share) * last) - share * _length(last)
            for claim, amount in excess.items():
                if not amount.max() <= 2 * slack:
                    raise NoRate(f"a simulated run contradicts the rate's {claim} at K={k + 1}")
            last = move


def trial_points(domain: Domain) -> Array:
    """Return corners and samples of the set, the same ones each time."""
    rng, box = np.random.default_rng(0), domain.region
    corners = np.where(rng.random((_TEST_POINTS, box.size)) < 0.5, box.lower, box.upper).T
    return np.hstack([domain.retract(corners), domain.sample(rng, _TEST_POINTS)])


def enclosed(graph: Graph, domain: Domain) -> Enclosure:
    """Return the enclosure that interval propagation gives."""
    enclosure = Enclosure.of_box(graph, domain.region.lower, domain.region.upper)
    propagate_intervals(graph, enclosure)
    return enclosure


def _length(moves: Array) -> Array:
    return np.linalg.norm(moves, axis=0)
