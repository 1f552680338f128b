"""What the strategies share during one call of `verify`."""

from __future__ import annotations

import dataclasses
import platform
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from functools import cache
from importlib import metadata

import numpy as np

from pyomo_fov._bounds.enclosure import Enclosure
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.domain import Domain
from pyomo_fov._core.errors import VerificationWarning
from pyomo_fov._core.result import Result, Status
from pyomo_fov._core.version import VERSION
from pyomo_fov._graph.graph import Graph
from pyomo_fov._graph.problem import VerificationProblem, problem_hash
from pyomo_fov._milp.solvers import SOLVER_MODULES
from pyomo_fov._search.ledger import Ledger, Targets
from pyomo_fov._search.settings import Settings

_SECONDS_BETWEEN_REPORTS = 0.5


class Run:
    """A strategy narrows `enclosure`, writes to `ledger`, and calls `report` as it goes."""

    def __init__(
        self,
        problem: VerificationProblem,
        iterations: int,
        graph: Graph,
        domain: Domain,
        settings: Settings,
        deadline: Deadline,
        executor: Executor | None,
        on_progress: Callable[[Result], None] | None,
        targets: Targets | None = None,
    ) -> None:
        self.problem, self.graph, self.domain = problem, graph, domain
        self.settings, self.deadline, self.executor = settings, deadline, executor
        self.notes = list(problem.notes)
        self.warnings: list[str] = []
        self.statistics: defaultdict[str, float] = defaultdict(int)
        self.solver_failed = False
        self.rng = np.random.default_rng(settings.seed)
        self.ledger = Ledger(graph, domain, settings, deadline, self.warn, targets)
        self.enclosure = Enclosure.of_box(graph, domain.region.lower, domain.region.upper)
        self._iterations, self._on_progress = iterations, on_progress
        self._next_report = Deadline(0)
        self._hash = problem_hash(problem, graph)

    @property
    def over(self) -> bool:
        """Whether the question is answered or the time is up."""
        return self.deadline.passed or self.ledger.finished

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, VerificationWarning, stacklevel=2)

    def report(self) -> None:
        """Hand the brackets so far to the caller, unless that has just been done."""
        if self._on_progress is not None and self._next_report.passed:
            self._on_progress(self.result("open"))
            self._next_report = Deadline(_SECONDS_BETWEEN_REPORTS)

    def result(self, reason: Status) -> Result:
        certificates = self.ledger.certificates(reason)
        x, start = self.graph.split(self.domain.centre)
        certificates += [
            dataclasses.replace(
                certificates[0],
                iteration=k + 1,
                lower=0.0,
                upper=np.inf,
                x=x,
                start=start,
                status=reason,
                method="untraced",
            )
            for k in range(len(certificates), self._iterations)
        ]
        names = self.problem.parameter_names
        return Result(
            certificates=tuple(certificates),
            settings={**dataclasses.asdict(self.settings), "without": list(self.settings.without)},
            problem_hash=self._hash,
            seconds=self.deadline.elapsed,
            versions=_versions(self.settings.solver),
            parameter_names=None if names is None else tuple(names),
            notes=tuple(self.notes),
            warnings=tuple(self.warnings),
            statistics=dict(self.statistics),
        )


@cache
def _versions(solver: str) -> dict[str, str]:
    found = {"pyomo_fov": VERSION, "python": platform.python_version()}
    for package in dict.fromkeys(("numpy", "scipy", "pyomo", "highspy", SOLVER_MODULES[solver])):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found
