"""What `smallest_iterations` and `tune` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_fov._core.result import Result, Verdict, bracket_text, printable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IterationLimit:
    """How many iterations it takes to meet a tolerance on the whole family.

    Attributes:
        result: The brackets that the answer is read from, each only as tight as it had to be.
        for_ever: Whether the tolerance is proved met at every K from `stays_met_from` on, past
            the last K examined too.
    """

    tolerance: float
    result: Result
    for_ever: bool

    @property
    def iterations(self) -> int | None:
        """The smallest K that is proved to meet the tolerance, if there is one."""
        return next((c.iteration for c in self.result if c.upper <= self.tolerance), None)

    @property
    def at_least(self) -> int:
        """Every K below this one has a witness that misses the tolerance."""
        possible = (c.iteration for c in self.result if c.lower <= self.tolerance)
        return next(possible, len(self.result) + 1)

    @property
    def minimal(self) -> bool:
        """Whether `iterations` is found and every smaller K is proved to fail."""
        return self.iterations == self.at_least

    @property
    def stays_met_from(self) -> int | None:
        """The K from which the tolerance is proved met through the last K examined."""
        last = max((c.iteration for c in self.result if c.upper > self.tolerance), default=0)
        return last + 1 if last < len(self.result) else None

    @property
    def stays_met(self) -> bool | None:
        """Whether it is met from `iterations` through the last K examined; None if not known."""
        if self.iterations is None:
            return None
        if self.stays_met_from == self.iterations:
            return True
        later = self.result.certificates[self.iterations :]
        return False if any(c.lower > self.tolerance for c in later) else None

    @property
    def verdict(self) -> Verdict:
        """Whether some K examined meets the tolerance."""
        if self.iterations is not None:
            return "verified"
        return "falsified" if self.at_least > len(self.result) else "undecided"

    def __repr__(self) -> str:
        return _text(self._sentences(), [self.result])

    def _sentences(self) -> list[str]:
        goal, last = f"the tolerance {self.tolerance:g}", len(self.result)
        if self.verdict == "falsified":
            return [f"No K up to {last} meets {goal}."]
        fails = f"every K below {self.at_least} fails" if self.at_least > 1 else "none is ruled out"
        if self.verdict == "undecided":
            return [f"No K up to {last} is proved to meet {goal}; {fails}."]
        lines = [f"K={self.iterations} meets {goal}"]
        lines[0] += ", and no smaller K does." if self.minimal else f"; {fails}."
        if self.stays_met is False:
            lines.append("A later K misses it again.")
        if self.stays_met_from is not None:
            until = "for ever" if self.for_ever else f"through K={last}, the last examined"
            lines.append(f"From K={self.stays_met_from} it stays met {until}.")
        elif self.stays_met is None:
            lines.append("Whether it stays met is not decided.")
        return lines


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """One value of a setting, with its brackets. It is judged by the last K."""

    value: Any
    result: Result

    @property
    def lower(self) -> float:
        return self.result.certificates[-1].lower

    @property
    def upper(self) -> float:
        return self.result.certificates[-1].upper


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuning:
    """Values of a setting, in the order given, compared by their worst case at the last K."""

    setting: str
    candidates: tuple[Candidate, ...]

    @property
    def best(self) -> Candidate:
        """The candidate with the smallest proved bound."""
        return min(self.candidates, key=lambda candidate: (candidate.upper, candidate.lower))

    @property
    def contenders(self) -> tuple[Candidate, ...]:
        """The candidates that are not proved worse than `best`. More than one is a tie."""
        bar = self.best.upper
        return tuple(candidate for candidate in self.candidates if candidate.lower <= bar)

    def __repr__(self) -> str:
        best, contenders = self.best, self.contenders
        lines = [f"Worst case at K={len(best.result)} for each {self.setting}:"]
        for candidate in self.candidates:
            standing = "worse" if candidate not in contenders else "may be as good"
            if candidate is best:
                standing = "best" if len(contenders) == 1 else "best bound"
            bracket = bracket_text(candidate.result.certificates[-1])
            lines.append(f"{candidate.value!s:>10}  {bracket:<26}{standing}")
        return _text(lines, [candidate.result for candidate in self.candidates])


def _text(lines: list[str], results: list[Result]) -> str:
    warnings = dict.fromkeys(f"Warning: {text}" for result in results for text in result.warnings)
    return "\n".join(map(printable, [*lines, *warnings]))
