"""What is known of a built-in algorithm: the facts that a theorem about it rests on.

An algorithm lists these in `Method.theorems`. A prover asks for the kind that it can use, and never
for the algorithm's name.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from pyomo_fov._core.arrays import Array
from pyomo_fov._problems.algorithms.composite import Composite


class Theorem:
    """The hypotheses of a theorem, which the algorithm that lists them must meet."""

    covers_every_iteration: ClassVar[bool] = True  # else its bounds always have a last K
    allows_schedules: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class Averaged(Theorem):
    """The step is `(1 - share) I + share N`, for an `N` that is nonexpansive in `|root @ s|`.

    Attributes:
        norm: Returns `root` and `share`, given a bound on the cost's curvature. It returns None if
            the step size is too large for that.
        looks_ahead: Whether `root` reads the state that the step leads to.
    """

    norm: Callable[[float], tuple[Array, float] | None]
    looks_ahead: bool = False


@dataclass(frozen=True, eq=False)
class Momentum:
    """The weight of the last change of `z`, at each `k`.

    Attributes:
        formula: The weight as an expression in `k` for generated C, if it has a closed form.
        beta: The weight, if it is constant.
        t: Else returns `t[0]` to `t[MAX_ITERATIONS]`, and the weight is `(t[k] - 1) / t[k + 1]`.
            They rise from 1, are at least `(k + 2) / 2`, and have `t[k+1]² - t[k+1] <= t[k]²`.
    """

    weight: Callable[[int], float]
    formula: str | None = None
    beta: float | None = None
    t: Callable[[], Array] | None = None

    @property
    def is_listed(self) -> bool:
        """Whether the weights are a user's schedule, of which nothing is known."""
        return self.formula is None and self.t is None


NO_MOMENTUM = Momentum(lambda k: 0.0, formula="0.0")


@dataclass(frozen=True, eq=False)
class ProximalGradient(Theorem):
    """The step is `z = prox(w - step_size * gradient(w))`, then `w = z + weight * (z - last z)`.

    With no momentum, `w` is `z`, and the state is `z` alone.
    """

    cost: Composite
    step_size: float
    momentum: Momentum

    @property
    def has_momentum(self) -> bool:
        return self.momentum is not NO_MOMENTUM


@dataclass(frozen=True, eq=False)
class ScheduledGradient(Theorem):
    """Iteration `k` is `z = prox(z - step_sizes[k] * gradient(z))`. There are at least two."""

    covers_every_iteration = False
    allows_schedules = True

    cost: Composite
    step_sizes: tuple[float, ...]
