"""Write the file that `pyomo_fov/checker.py` checks."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from typing import Any

from pyomo_fov import checker
from pyomo_fov._core.answer import Answer
from pyomo_fov._core.arrays import as_number
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.text import percentage
from pyomo_fov._core.writing import as_path, check_writable, write_atomically
from pyomo_fov._graph.recording.problem import VerificationProblem
from pyomo_fov._questions.check.check import problems_of
from pyomo_fov._questions.design.answer import Design
from pyomo_fov._questions.limit.answer import IterationLimit
from pyomo_fov._questions.matching import as_asked, require_same_problem, with_tracking_of
from pyomo_fov._questions.proof.evidenced import (
    SECONDS_FOR_EVIDENCE,
    Evidence,
)
from pyomo_fov._questions.proof.floats import NoEvidence
from pyomo_fov._questions.proof.prover import Proof
from pyomo_fov._questions.proof.witness import witness_of
from pyomo_fov._questions.stability.answer import Stability
from pyomo_fov._questions.stability.checkable import widest_proof
from pyomo_fov._search.verify.preparation import one_thread

_NO_PROBLEM = "a loaded answer has no problem; call save_proof(answer, path, problem)"
_ASK_FOR_ONE = "Ask again with proof=True, or --proof, for an answer that has evidence"


def save_proof(
    answer: Answer,
    path: str | os.PathLike[str],
    problem: VerificationProblem | None = None,
    *,
    time_limit: float = SECONDS_FOR_EVIDENCE,
) -> None:
    """Write the problem, what the answer proves and the evidence for it, as one JSON file.

    `python checker.py FILE` checks that file with nothing but the standard library.

    Args:
        answer: From `smallest_iterations`, `design` or `stability`. With `proof=True` it has the
            evidence. Otherwise that is looked for now, and may not reach its K or its share.
        problem: What the question was asked of. Only an answer that was loaded needs it.
        time_limit: Seconds in which to look for evidence.
    """
    seconds = as_number(time_limit, "time_limit", positive=True)
    check_writable(as_path(path), "path")
    if problem is not None and not isinstance(problem, VerificationProblem):
        raise ProblemError(f"problem must be a VerificationProblem, not a {type(problem).__name__}")
    with one_thread():
        if isinstance(answer, Stability):
            document = _of_loop(answer, problem)
        else:
            document = _of_limit(*_limit_and_problem(answer, problem), seconds)
    entries = (
        f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'), allow_nan=False)}"
        for key, value in document.items()
    )
    data = ("{\n" + ",\n".join(entries) + "\n}\n").encode()
    if len(data) > checker.MOST_BYTES:
        raise ProblemError(f"the proof has {len(data):,} bytes, which is more than a checker reads")
    write_atomically(path, data)


def _of_limit(
    limit: IterationLimit, problem: VerificationProblem, seconds: float
) -> dict[str, Any]:
    iterations = limit.iterations
    if iterations is None:
        raise ProblemError("the answer proves no K, so there is no proof to save")
    proof = _proof_of(limit, iterations, problem, seconds)
    document = proof.document(iterations)
    if witness := witness_of(proof, limit, problem.parameters):
        document["witness"] = witness
    return document


def _proof_of(
    limit: IterationLimit, iterations: int, problem: VerificationProblem, seconds: float
) -> Proof:
    cold = limit.cold_iterations
    if problem.drift is not None and cold is None:
        raise ProblemError("the answer proves no K for the first solve, which a proof starts from")
    if limit._proof is not None:
        proof: Proof = replace(limit._proof, cold=cold)
        if proof.holds(iterations):
            return proof
    evidence = Evidence.of(problem, limit.tolerance, Deadline(seconds))
    if evidence.proof is None:
        raise ProblemError(f"there is no evidence for a proof file, as {evidence.reason}")
    proof = replace(evidence.proof, cold=cold)
    if not proof.holds(iterations):
        raise ProblemError(
            f"the evidence proves {_counts(evidence.iterations, evidence.proof.cold)}, but not "
            f"the answer's {_counts(iterations, cold)}. {_ASK_FOR_ONE}"
        )
    return proof


def _counts(iterations: float, cold: int | None) -> str:
    return f"K={iterations:.0f}" + ("" if cold is None else f" after {cold} cold iterations")


def _of_loop(answer: Stability, given: VerificationProblem | None) -> dict[str, Any]:
    if not answer.share:
        raise ProblemError("the answer proves no share of the set, so there is no proof to save")
    if given is None and answer._proof is not None:
        return answer._proof
    problem = given or answer._problem
    if problem is None:
        raise ProblemError(_NO_PROBLEM)
    problems_of(problem, answer)
    region = answer._region(problem)
    assert region is not None
    try:
        share, document = widest_proof(region, answer.share)
    except NoEvidence as reason:
        raise ProblemError(f"there is no evidence for a proof file, as {reason}") from None
    if share < answer.share:
        raise ProblemError(
            f"the evidence proves {percentage(share)} of the set, but not the answer's "
            f"{percentage(answer.share)}. {_ASK_FOR_ONE}"
        )
    return document


def _limit_and_problem(
    answer: Answer, given: VerificationProblem | None
) -> tuple[IterationLimit, VerificationProblem]:
    problem: VerificationProblem | None
    if isinstance(answer, Design):
        chosen = answer if given is None else answer._with_problems(given)
        limit = chosen.answer
        problem = chosen.problem
    elif isinstance(answer, IterationLimit):
        limit = answer
        problem = answer._problem
        if given is not None:
            require_same_problem(given, answer.result)
            problem = with_tracking_of(answer.result, as_asked(answer.result, given))
    else:
        raise ProblemError(
            "save_proof needs an answer of smallest_iterations, design or stability, "
            f"not a {type(answer).__name__}"
        )
    if problem is None:
        raise ProblemError(_NO_PROBLEM)
    return limit, problem
