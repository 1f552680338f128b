"""Go on from an earlier result."""

from __future__ import annotations

import numpy as np

from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.result import EDITED, Certificate, Result, traced_count
from pyomo_fov._ledger.ledger import GROUNDS
from pyomo_fov._ledger.verification import Verification
from pyomo_fov._recording.hashes import has_hash
from pyomo_fov._recording.recording import Recording
from pyomo_fov._theory.theory import USER_RATE_NOTE, without_stated_rate


def take_over(run: Verification, earlier: Result) -> None:
    """Start from the witnesses and bounds of an earlier result."""
    known = certificates_to_resume(run.recording, earlier, run.iterations)
    first = known[: run.graph.iterations]
    run.ledger.offer(np.unique([run.graph.join(c.x, c.start) for c in first], axis=0).T)
    for method in GROUNDS:
        rows = [c.iteration - 1 for c in first if c.method == method]
        if rows:
            run.ledger.prove(method, np.array([[known[k].upper] for k in rows]), rows)
    run.rows.known = known
    run.notes += notes_to_resume(earlier)


def certificates_to_resume(recording: Recording, earlier: Result, most: float) -> list[Certificate]:
    if not isinstance(earlier, Result):
        raise ProblemError(f"resume must be a Result, not a {type(earlier).__name__}")
    if EDITED in earlier.warnings:
        raise ProblemError(f"resume: {EDITED}")
    known = list(earlier.certificates[: traced_count(earlier)])
    if len(known) > most:
        raise ProblemError(
            f"resume holds {len(known)} iterations but this run has {most}, "
            "so some would be lost; raise iterations"
        )
    if not has_hash(recording, len(known), earlier.problem_hash):
        raise ProblemError("resume is the result of a different problem")
    return without_stated_rate(known)


def notes_to_resume(earlier: Result) -> list[str]:
    return [note for note in earlier.notes if note != USER_RATE_NOTE]
