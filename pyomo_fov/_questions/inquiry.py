"""Several calls of `verify` under one time limit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pyomo_fov._core.arrays import Array, as_number
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError, SolverError
from pyomo_fov._core.result import Certificate, Result, was_interrupted
from pyomo_fov._graph.problem import VerificationProblem
from pyomo_fov._search.ledger import Targets
from pyomo_fov._search.settings import TECHNIQUES
from pyomo_fov._search.verify import verify

Item = TypeVar("Item")

_DEFAULTS = {
    name: default
    for name, default in (verify.__kwdefaults__ or {}).items()
    if name not in ("tolerance", "resume", "_targets")
}
_CHEAP = ("witness_search", "affine_forms", "changes")


class Inquiry:
    """Holds the options of `verify` that a question was given, less those that it sets itself."""

    def __init__(self, question: str, options: Mapping[str, Any]) -> None:
        for name in options:
            if name not in _DEFAULTS:
                raise ProblemError(f"{question} has no option {name!r}")
        self._options = {**_DEFAULTS, **options}
        limit = self._options.pop("time_limit")
        self.time_limit = None if limit in (None, math.inf) else as_number(limit, "time_limit")
        self.deadline = Deadline(self.time_limit)
        self.gap = as_number(self._options["gap"], "gap")
        self.interrupted = False
        if isinstance(self._options["without"], str):
            self._options["without"] = [self._options["without"]]

    @property
    def over(self) -> bool:
        return self.interrupted or self.deadline.passed

    def verify(
        self,
        problem: VerificationProblem,
        iterations: int | None,
        share: float,
        targets: Targets | None,
        **options: Any,
    ) -> Result:
        """Work, for a share of the time left, until each K is below `targets(lower)`."""
        call = partial(
            verify, problem, iterations, _targets=targets, **{**self._options, **options}
        )
        try:
            result = call(time_limit=0.0 if self.interrupted else share * self.deadline.remaining)
        except KeyboardInterrupt:  # it came before there was a result to return
            self.interrupted, result = True, call(time_limit=0.0)
        self.interrupted |= was_interrupted(result)
        return result

    def glance(
        self,
        problem: VerificationProblem,
        iterations: int | None,
        share: float,
        targets: Targets | None = None,
    ) -> Result:
        """Find witnesses and the cheapest bounds, and no more."""
        costly = [technique for technique in TECHNIQUES if technique not in _CHEAP]
        quick = {"strategy": "auto", "without": costly, "workers": 1, "executor": None}
        return self.verify(problem, iterations, share, targets, **quick)

    def take_turns(
        self,
        items: Iterable[Item],
        wanted: Callable[[Item], bool],
        work: Callable[[Item, float], Result],
    ) -> None:
        """Call `work(item, share)` on each item still wanted, and again if time ran short."""
        queue = list(items)
        while (queue := list(filter(wanted, queue))) and not self.over:
            share = 2 / (len(queue) + 1)  # twice an equal share, since most finish early
            item = queue.pop(0)
            if any(c.status == "time_limit" for c in work(item, share)) and share < 1:
                queue.append(item)

    def merged(self, old: Result, new: Result) -> Result:
        """Return the better end of each bracket, from two results for one problem."""
        both = [self._better(a, b) for a, b in zip(old, new, strict=False)]
        return replace(
            new,
            problem_hash=max(new, old, key=_traced).problem_hash,
            certificates=(*both, *new.certificates[len(old) :]),
            notes=tuple(dict.fromkeys(old.notes + new.notes)),
            warnings=tuple(dict.fromkeys(old.warnings + new.warnings)),
        )

    def stamped(self, result: Result, **settings: Any) -> Result:
        """Return a result with the time and the settings of the whole question."""
        given = {name: self._options[name] for name in ("strategy", "workers")}
        given |= {"without": list(self._options["without"]), "time_limit": self.time_limit}
        certificates = (
            replace(c, status="interrupted") if self.interrupted and not c.closed else c
            for c in result
        )
        return replace(
            result,
            certificates=tuple(certificates),
            settings={**result.settings, **given, **settings},
            seconds=self.deadline.elapsed,
        )

    def settled(self, certificate: Certificate) -> Certificate:
        """Mark a certificate as closed if it now is."""
        if certificate.upper < certificate.lower:
            raise SolverError(
                f"a replayed value at K={certificate.iteration} is above a bound from "
                f"{certificate.method!r}; try another solver, or without=['milp']"
            )
        if certificate.upper <= (1 + self.gap) * certificate.lower:
            return replace(certificate, status="closed")
        if certificate.upper <= certificate.floor:
            return replace(certificate, status="below_floor")
        return certificate

    def _better(self, old: Certificate, new: Certificate) -> Certificate:
        if old.lower > new.lower:
            new = replace(new, lower=old.lower, x=old.x, start=old.start)
        if old.upper < new.upper:
            new = replace(new, upper=old.upper, method=old.method)
        return self.settled(replace(new, floor=max(old.floor, new.floor)))


def _traced(result: Result) -> int:
    return sum(certificate.method != "untraced" for certificate in result)


def only_at(iteration: int, target: float, lower: Array) -> Array:
    """Return targets that leave every other K alone."""
    return np.where(np.arange(1, len(lower) + 1) == iteration, target, np.inf)
