"""The one shape of a bounding method. The scheduler knows nothing else about any of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure, Interval
from pyomo_fov._bounds.regions.deviation import RateNorm
from pyomo_fov._bounds.sweep import free_inputs
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._graph.combinations import Combinations
from pyomo_fov._graph.graph import Graph
from pyomo_fov._milp.solvers.choice import Tally
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.pieces import Piece
from pyomo_fov._search.ledger.settings import Settings


class BoundingMethod(ABC):
    """Takes the graph and pieces of the set, and returns bounds and what they rest on.

    A method gets its pieces in one of two ways. It has a tree of its own, which competes with the
    other trees for time. Or it `takes_over` pieces of another method's tree.

    Attributes:
        name: The statistics count its work as `pieces_to_<name>`.
        has_a_tree: If so, `roots` says how that starts.
        queues: The orders in which its tree's pieces are taken.
        start_up: The time that its tree must earn before the first task.
        likes_few_inputs: If so, its tree covers the combinations of the inputs, where they are few.
        calls_a_solver: If so, a worker that dies on its task is put down to the solver.
    """

    name: str
    has_a_tree = True
    queues: tuple[str, ...] = tuple(tuning.QUEUE_SHARES)
    start_up = 0.0
    likes_few_inputs = False
    calls_a_solver = False

    @abstractmethod
    def is_usable(self, shared: Shared) -> bool:
        """Say whether the problem and the user's settings allow this method."""

    @abstractmethod
    def bound(self, shared: Shared, request: Request, pieces: Sequence[Piece]) -> Findings:
        """Bound the objectives on one batch. This may run in another process."""

    def batch(self, shared: Shared, waiting: Iterator[Piece]) -> list[Piece]:
        """Draw the pieces for one task."""
        return list(islice(waiting, 1))

    def expected_cost(self, shared: Shared, piece: Piece) -> float:
        """Guess the modelled seconds of a task that starts with this piece."""
        return tuning.TASK_COST

    def roots(self, shared: Shared, objectives: Indices) -> list[Indices]:
        """Group the objectives that it can bound. Each group starts on the whole set."""
        return list(objectives[:, None])

    def promise(self, shared: Shared) -> float:
        """Return a factor on its tree's share of the time, below 1 if the problem is unsuited."""
        return 1.0

    def most_share(self, shared: Shared) -> float:
        """Return a limit on that share, if another tree must finish the work anyway."""
        return np.inf

    def benefit_of_the_doubt(self, shared: Shared) -> float:
        """Return the `prior` of its tree's account, so that one idle task does not stop it."""
        return 0.0

    def takes_singly(self, shared: Shared, piece: Piece) -> list[Mask]:
        """Pick groups of objectives that it should get on their own, from a piece to be split."""
        return []

    def takes_over(self, shared: Shared, piece: Piece, excess: float) -> bool:
        """Say whether it should get a piece whose linear bounds are `excess` times their goals."""
        return False


@dataclass(frozen=True, eq=False)
class Shared:
    """What every task of a run needs. The `enclosure` holds on the whole set."""

    graph: Graph
    enclosure: Enclosure
    settings: Settings
    methods: tuple[BoundingMethod, ...]
    rate_norm: RateNorm | None = None
    combinations: Combinations | None = None

    @cached_property
    def combined(self) -> Shared:
        """The same runs, with the combinations as their inputs."""
        assert self.combinations is not None
        graph = self.combinations.graph
        box = Interval(graph.inputs.lower, graph.inputs.upper)
        return Shared(graph, replace(self.enclosure, inputs=box), self.settings, self.methods)

    @cached_property
    def free(self) -> Indices:
        return free_inputs(self.enclosure)

    @cached_property
    def undecided(self) -> Indices:
        """For each stage, how many units are undecided in it and before it."""
        counts = np.zeros(self.graph.iterations, dtype=int)
        for k in range(len(counts)):
            for layer, units in self.graph.layers_of(k):
                ranges = self.enclosure.units[units]
                counts[k] += layer.function.undecided(ranges.lower, ranges.upper).sum()
        return np.cumsum(counts)

    def better_method(self, piece: Piece, excess: float) -> str | None:
        """Name the first method that takes this piece over."""
        for method in self.methods:
            if method.takes_over(self, piece, excess) and method.is_usable(self):
                return method.name
        return None


@dataclass(frozen=True, eq=False)
class Request:
    """What a task is asked for, with what the run knows when it starts.

    Attributes:
        targets: For each K, the bound that is good enough.
        reached, witness: The worst residual seen at the task's earliest K, and where.
        noise: The share of an iterate that rounding may reach without harm.
        seconds: The time that is left.
    """

    targets: Array
    reached: float
    witness: Array
    noise: float
    seconds: float


@dataclass(eq=False)
class Findings:
    """A task's answer. Its `pieces` and `settled` together cover all that it was given.

    Attributes:
        rests_on: One of the ledger's `GROUNDS`.
        pieces: The parts that are still open.
        settled: Objectives with bounds, for parts that need or allow no more work.
        points: Candidate witnesses, in batches of columns.
        seeds: Objectives with points from which to climb to a witness.
        cost: Modelled seconds. Decisions rest on these, not on the clock, so that runs repeat.
        prepares: Whether it only gave its pieces a start, from which later tasks will gain.
        is_wasted: Whether it has neither lowered a bound nor prepared for that.
        solver_failed: If so, the method gets no more tasks.
        tally: The LPs and MILPs that it took.
    """

    rests_on: str
    pieces: list[Piece] = field(default_factory=list)
    settled: list[tuple[Indices, Array]] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    seeds: list[tuple[int, Array]] = field(default_factory=list)
    cost: float = 0.0
    prepares: bool = False
    is_wasted: bool = False
    warnings: list[str] = field(default_factory=list)
    solver_failed: bool = False
    tally: Tally = field(default_factory=Counter)

    def settle(self, *pieces: Piece) -> Findings:
        for piece in pieces:
            # Below its aim a focused piece adds nothing to what is already answered for.
            counts = piece.bounds > piece.aim
            self.settled.append((piece.objectives[counts], piece.bounds[counts]))
        return self
