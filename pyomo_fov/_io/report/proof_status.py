"""Whether the checker has confirmed a report's claim.

It has if it accepts the proof file, and that file states the report's own problem and claim, number
for number, with an error that covers the problem's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pyomo_fov import checker
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.result import Result, is_tracking, quantity_of
from pyomo_fov._core.text import percentage
from pyomo_fov._graph.recording.problem import VerificationProblem
from pyomo_fov._io.report.markup import Markup, element, paragraphs
from pyomo_fov._questions.limit.answer import IterationLimit, details_of
from pyomo_fov._questions.matching import with_tracking_of
from pyomo_fov._questions.proof.floats import NoEvidence
from pyomo_fov._questions.proof.prover import least_error
from pyomo_fov._questions.proof.statement import statement_of
from pyomo_fov._questions.stability.answer import Stability
from pyomo_fov._questions.stability.statement import loop_of, set_of

_NAMES = {
    "qp": "QP",
    "algorithm": "algorithm or setting",
    "iterations": "number of iterations",
    "cold_iterations": "K for the first solve",
}
_SMALLER_ERROR = "it allows a smaller error than the claim does"
_SCOPE = (
    "The report has compared the file with this page: it states the same QP, set, algorithm, "
    "settings, measure, tolerance and K. The check covers that claim, and a run that misses if "
    "the checker names one. It does not cover any other K, the likely K, the plots, or the choice "
    "among candidates."
)
_SCOPE_OF_WARM = (
    "The file also has this page's K for the first solve, and allows every change in its drift. "
    "The check does not cover a warm solve after one that stopped early, or that began elsewhere."
)
_SCOPE_OF_LOOP = (
    "The report has compared the file with this page: it states the same QP, algorithm, settings, "
    "plant, iterations and share of the set. The check covers that those runs come to rest, within "
    "the bounds in the checker's own words. It does not cover the narrower bounds on this page, "
    "the settling time, the plots, or any run that is said to fail."
)
_ON_OUR_CODE = "Every bound on this page rests on the code of pyomo-fov that found it."


@dataclass(frozen=True)
class ProofStatus:
    """The banner at the top of the page, and the section that explains it."""

    kind: Literal["checked", "unchecked", "rejected"]
    heading: str
    summary: str
    details: Sequence[Markup]

    @property
    def is_checked(self) -> bool:
        return self.kind == "checked"


NO_PROOF = ProofStatus(
    "unchecked",
    "Not independently checked.",
    "There is no proof file.",
    paragraphs([f"No proof file was given, so the checker was not run. {_ON_OUR_CODE}"]),
)


def status_of(path: Path, page: Path, problem: VerificationProblem, limit: Any) -> ProofStatus:
    """Run the checker. `limit` is the answer that proves a K or a share for `problem`, or None."""
    if not path.is_file():
        raise ProblemError(f"proof: there is no file {path}")
    if page.exists() and page.samefile(path):
        raise ProblemError(f"path: {page} is the proof file, and would be overwritten")
    verdict = checker.check_file(path)
    words = element("blockquote", *paragraphs(verdict.lines))
    said = [element("p", f"The checker says of {path.name}:"), words]
    if not verdict.accepted:
        summary = f"The checker rejects the proof file. {verdict.lines[0]}"
        return ProofStatus("rejected", "Not checked.", summary, [*said, element("p", _ON_OUR_CODE)])
    document = verdict.document
    if isinstance(limit, Stability):
        misfit = _misfit_of_loop(document, problem, limit)
        claim = f"every run from {percentage(limit.share)} of the set comes to rest"
        claim += f", to within {document['tolerance']!r}"
        scope = _SCOPE_OF_LOOP
    else:
        misfit = _misfit(document, problem, limit)
        claim = f"K={document['iterations']:.0f} meets the tolerance"
        scope = _SCOPE
        if "drift" in document:  # the page's claim is wider: the last solve may have stopped early
            claim += f" in each solve after a cold one of {document['cold_iterations']:.0f}"
            claim += " iterations, if no solve stops early"
            scope += f" {_SCOPE_OF_WARM}"
    if misfit:
        # The checker's words are left out, as they confirm something else.
        summary = f"The proof file is not for this claim: {misfit}."
        return ProofStatus(
            "rejected", "Not checked.", summary, paragraphs([f"{summary} {_ON_OUR_CODE}"])
        )
    summary = (
        f"The checker confirms that {claim}, for code whose error in an iteration is within "
        f"{document['error']!r}."
    )
    return ProofStatus("checked", "Independently checked.", summary, [*said, element("p", scope)])


def _misfit(document: dict[str, Any], problem: VerificationProblem, limit: Any) -> str | None:
    """Say how an accepted file differs from the claim, if it does."""
    if limit is None:
        return "this answer gives no iteration limit"
    if not isinstance(limit, IterationLimit | Result):
        return "the checker has no rule for this kind of answer"
    result = limit._main
    if quantity_of(result) != "residual":
        return "the checker has no rule for a distance"
    try:
        statement = statement_of(with_tracking_of(result, problem), result.settings["tolerance"])
    except NoEvidence as reason:
        return str(reason)
    # A cold claim has neither, and must not be held against a file that has them.
    statement.setdefault("drift", None)
    statement["cold_iterations"] = details_of(result).cold if is_tracking(result) else None
    if difference := _difference(document, statement):
        return difference
    iterations = len(limit) if isinstance(limit, Result) else limit.iterations
    if document["iterations"] != iterations:
        return f"it is for K={document['iterations']:.0f}, and the claim is for K={iterations}"
    if document["error"] < least_error(problem):
        return _SMALLER_ERROR
    return None


def _misfit_of_loop(
    document: dict[str, Any], problem: VerificationProblem, answer: Stability
) -> str | None:
    region = answer._region(problem)
    assert region is not None
    sample = region.loop.sample
    try:
        statement = {**loop_of(sample), "set": set_of(region.loop, region.centre, answer.share)}
    except NoEvidence as reason:
        return str(reason)
    if document["error"] < sample.solver.error.max():
        return _SMALLER_ERROR
    return _difference(document, statement)


def _difference(document: dict[str, Any], statement: dict[str, Any]) -> str | None:
    for key, value in statement.items():
        if document.get(key) != value:
            return f"it has another {_NAMES.get(key, key)}"
    return None
