"""What `tune` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pyomo_fov._core.result import Result, bracket_text, printable
from pyomo_fov._questions.limit.answer import USEFUL, IterationLimit, answer_of, share_text


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """One value of a setting, with its brackets.

    `lower` and `upper` are those of the last K. `lower` is infinite if a run overflows by then.
    """

    value: Any
    result: Result

    @property
    def lower(self) -> float:
        return (
            math.inf
            if "overflow_at" in self.result.statistics
            else self.result.certificates[-1].lower
        )

    @property
    def upper(self) -> float:
        return self.result.certificates[-1].upper

    @property
    def answer(self) -> IterationLimit | None:
        """The needed, likely and proved K, if the values were compared by a tolerance."""
        return None if self.result._outlook is None else answer_of(self.result)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuning:
    """Values of a setting, in the order given, compared at the last K or by a tolerance."""

    setting: str
    candidates: tuple[Candidate, ...]

    @property
    def best(self) -> Candidate:
        """The candidate with the smallest proved bound, or proved K.

        If no value has a proved K of any use, it is the one with the smallest needed K.
        """
        ends = {candidate: _ends(candidate) for candidate in self.candidates}
        least = min(lower for lower, _ in ends.values())
        if self._by_tolerance and min(upper for _, upper in ends.values()) > USEFUL * least:
            return min(ends, key=ends.__getitem__)
        return min(ends, key=lambda candidate: ends[candidate][::-1])

    @property
    def contenders(self) -> tuple[Candidate, ...]:
        """The candidates that are not proved worse than another. More than one is a tie."""
        bar = min(_ends(candidate)[1] for candidate in self.candidates)
        return tuple(candidate for candidate in self.candidates if _ends(candidate)[0] <= bar)

    @property
    def _by_tolerance(self) -> bool:
        return self.candidates[0].answer is not None

    def __repr__(self) -> str:
        best, contenders = self.best, self.contenders
        lines = [f"Worst case at K={len(best.result)} for each {self.setting}:"]
        title, labels = "best bound", _labels([each.value for each in self.candidates])
        width = max(10, *map(len, labels))
        if (answer := best.answer) is not None:
            lines = [f"Iterations to the tolerance {answer.tolerance:g} for each {self.setting}:"]
            lines.append(f"{'':>{width}}  {'needed':>8}{'likely':>8}{'proved':>10}")
            is_least = answer.iterations == min(_ends(each)[1] for each in self.candidates)
            title = "best proof" if is_least else "least needed"
        for candidate, label in zip(self.candidates, labels, strict=True):
            standing = "worse" if candidate not in contenders else "may be as good"
            if candidate is best:
                standing = "best" if len(contenders) == 1 else title
            lines.append(f"{label:>{width}}  {_cells(candidate):<26}{standing}")
        if stated := [
            each.answer.likely for each in self.candidates if each.answer and each.answer.likely
        ]:
            confidence, risk = stated[0].confidence, max(each.risk for each in stated)
            lines.append(
                f"Each likely K is statistical, not a proof: with confidence {confidence!r}, "
                f"at most a share {share_text(risk)} of the parameters misses it."
            )
        results = (candidate.result for candidate in self.candidates)
        warnings = dict.fromkeys(f"Warning: {text}" for each in results for text in each.warnings)
        return "\n".join(map(printable, [*lines, *warnings]))


def _labels(values: list[Any]) -> list[str]:
    """Shorten numbers as far as that keeps them apart."""
    for digits in (4, 8, 17):
        labels = [f"{v:.{digits}g}" if isinstance(v, float) else printable(str(v)) for v in values]
        if len(set(labels)) == len(set(map(str, values))):
            break
    return labels


def _ends(candidate: Candidate) -> tuple[float, float]:
    """Return the bracket on what is compared: the residual, or the iterations that it takes."""
    if (answer := candidate.answer) is None:
        return candidate.lower, candidate.upper
    needed = answer.at_least if candidate.lower < math.inf else math.inf
    return needed, answer.iterations or math.inf


def _cells(candidate: Candidate) -> str:
    if candidate.lower == math.inf:
        return f"overflows at K={candidate.result.statistics['overflow_at']}"
    if (answer := candidate.answer) is None:
        return bracket_text(candidate.result.certificates[-1])
    likely, proved = answer.likely.iterations if answer.likely else "-", answer.iterations or "-"
    short = f"{proved:.1e}" if isinstance(proved, int) and proved >= 10**8 else proved
    return f"{answer.at_least:>8}{likely:>8}{short:>10}  "
