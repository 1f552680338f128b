"""The options of one run, checked."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array, as_count, as_number, as_time_limit
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._solvers.catalogue import dialect_of
from pyomo_fov._solvers.choice import Choice

STRATEGIES = ("auto", "paper", "vanilla")
TECHNIQUES = (
    "witness_search",
    "affine_forms",
    "changes",
    "dual_ascent",
    "quadratic",
    "splitting",
    "focus",
    "regions",
    "theory",
    "obbt",
    "cuts",
    "warm_start",
    "milp",
)
RETIRED = ("cases", "shrinking")  # programs may still name these in `without`, to no effect
MAX_WORKERS = 1024


@dataclass(frozen=True, kw_only=True)
class Settings:
    solver: str
    lp_solver: str | None
    gap: float
    time_limit: float | None
    tolerance: float | None
    workers: int
    solver_options: Mapping[str, Any]
    strategy: str
    without: tuple[str, ...]
    seed: int

    def uses(self, technique: str) -> bool:
        assert technique in TECHNIQUES, technique
        return technique not in self.without

    def solvers(self) -> Choice:
        return Choice(self.solver, self.lp_solver)

    def plain(self) -> dict[str, Any]:
        """Return the settings as JSON values."""
        plain = {**asdict(self), "without": list(self.without)}
        return {name: value for name, value in plain.items() if name != "lp_solver" or value}

    def targets(self, lower: Array) -> Array:
        """Return the bound that is good enough for each K; infinity where none is needed."""
        if self.tolerance is None:
            return (1 + self.gap) * lower
        targets = np.full(len(lower), np.inf)
        if lower[-1] <= self.tolerance:
            targets[-1] = self.tolerance
        return targets


def checked_settings(
    *,
    solver: str,
    lp_solver: str | None = None,
    gap: float,
    time_limit: float | None,
    tolerance: float | None,
    workers: int,
    solver_options: Mapping[str, Any] | None,
    strategy: str,
    without: Collection[str],
    seed: int,
) -> Settings:
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise ProblemError("solver_options must map option names to values")
    dialect_of(solver)
    if lp_solver is not None:
        dialect_of(lp_solver, "lp_solver")
    names = [without] if isinstance(without, str) else without
    return Settings(
        solver=solver,
        lp_solver=lp_solver,
        gap=as_number(gap, "gap"),
        time_limit=as_time_limit(time_limit),
        tolerance=None if tolerance is None else as_number(tolerance, "tolerance"),
        workers=as_count(workers, "workers", MAX_WORKERS),
        solver_options=dict(solver_options or {}),
        strategy=_one_of(strategy, "strategy", STRATEGIES),
        without=tuple(_one_of(name, "without", TECHNIQUES + RETIRED) for name in names),
        seed=as_count(seed, "seed", 2**63, least=0),
    )


def _one_of(name: str, field: str, choices: tuple[str, ...]) -> str:
    if name not in choices:
        raise ProblemError(f"{field} must be one of {', '.join(choices)}; got {name!r}")
    return name
