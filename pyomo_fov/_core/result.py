"""The answer: a bracket on the worst-case residual for each number of iterations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from pyomo_fov._core.arrays import Array

Status: TypeAlias = Literal[
    "closed",  # upper <= (1 + gap) * lower
    "below_floor",  # closed too: upper is below the floor, where rounding hides the residual
    "precision_limit",  # open: rounding, overflow or a solver's tolerances keep the ends apart
    "time_limit",
    "interrupted",
    "solver_failed",
    "open",  # the run is still going, or the tolerance question did not need this K closed
]
Verdict: TypeAlias = Literal["verified", "falsified", "undecided"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate:
    """After `iteration` iterations the worst residual lies in `[lower, upper]`.

    Attributes:
        x, start: The witness: running the algorithm on it gives `lower`.
        method: What proved `upper`. `"milp"` means that it rests on a solver's tolerances.
        floor: A residual this small is lost in the rounding of the iterates.
        seconds: When in the run the bracket last changed.
    """

    iteration: int
    lower: float
    upper: float
    x: Array
    start: Any
    status: Status
    method: str
    floor: float
    seconds: float

    @property
    def closed(self) -> bool:
        return self.status in ("closed", "below_floor")


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """One certificate for each K; `result[K]` counts from 1.

    Attributes:
        settings: The arguments of `verify`, as plain JSON values.
        problem_hash: Identifies the sets, the start and every iteration.
        notes: What the bounds hold for or rest on.
        warnings: What went wrong on the way. The brackets are valid all the same.
        statistics: Counts and times for each technique; the keys may change between releases.
    """

    certificates: tuple[Certificate, ...]
    settings: Mapping[str, Any]
    problem_hash: str
    seconds: float
    versions: Mapping[str, str] = field(default_factory=dict)
    parameter_names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    statistics: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, iteration: int) -> Certificate:
        if not 1 <= iteration <= len(self):
            raise IndexError(f"K runs from 1 to {len(self)}, so there is no K={iteration}")
        return self.certificates[iteration - 1]

    def __len__(self) -> int:
        return len(self.certificates)

    def __iter__(self) -> Iterator[Certificate]:
        return iter(self.certificates)

    @property
    def closed(self) -> bool:
        """Whether every K is closed."""
        return all(certificate.closed for certificate in self)

    @property
    def verdict(self) -> Verdict:
        """Whether the residual at the last K is within the tolerance on the whole family."""
        tolerance, last = self.settings.get("tolerance"), self.certificates[-1]
        if tolerance is not None and last.upper <= tolerance:
            return "verified"
        if tolerance is not None and last.lower > tolerance:
            return "falsified"
        return "undecided"
