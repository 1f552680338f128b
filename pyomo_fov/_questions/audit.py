"""A second opinion on a result, which takes nothing in it on trust."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_fov._algorithms.inputs import Family
from pyomo_fov._core.arrays import Array, as_number
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.result import (
    EDITED,
    Certificate,
    Result,
    printable,
    quantity_of,
    was_interrupted,
)
from pyomo_fov._core.sets import Polyhedron
from pyomo_fov._graph.problem import VerificationProblem, like, parts_of
from pyomo_fov._graph.recording import Recording
from pyomo_fov._graph.trace import has_hash
from pyomo_fov._milp.solvers import require_solver
from pyomo_fov._questions.limit import IterationLimit, answer_of
from pyomo_fov._questions.second_look import answer_faults
from pyomo_fov._search.ledger import METHODS
from pyomo_fov._search.settings import TECHNIQUES
from pyomo_fov._search.verify import default_settings, new_run, one_thread, perform, verify
from pyomo_fov._witnesses.precision import with_error_of

REPROOF_SECONDS = 60.0
_REPLAY_TOLERANCE = 1e-7  # relative; the graph and a plain run round differently
_SOLVER_TOLERANCE = 1e-4  # relative; no MILP can confirm an exact bound to its last digit
_FLOOR_SPREAD = 100  # the floor depends on which points a search happens to visit
_PLAIN_MILP_SHARE = 0.3
_FAULTS_SHOWN = 20
_BOUNDING = [technique for technique in TECHNIQUES if technique != "witness_search"]


@dataclass(frozen=True, repr=False, kw_only=True)
class Audit:
    """What `check` found. It is true if there is no fault.

    Attributes:
        confirmed: Each K whose upper bound was proved again.
        by_milp: Those of them that took the MILP. Its intervals and LPs were enough for the rest.
        inconclusive: Each K whose upper bound the solver neither proved nor refuted.
    """

    faults: tuple[str, ...]
    confirmed: tuple[int, ...] = ()
    by_milp: tuple[int, ...] = ()
    inconclusive: tuple[int, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        if self.faults:
            more = len(self.faults) - _FAULTS_SHOWN
            faults = [*self.faults[:_FAULTS_SHOWN], *[f"and {more} more"] * (more > 0)]
            return "\n  ".join(["The check FAILED:", *map(printable, faults)])
        lines = [
            f"The check {'is incomplete' if self.inconclusive else 'passed'}: the result belongs "
            "to the problem, every witness replays, and a new search found nothing above an upper "
            "bound."
        ]
        if self.confirmed:
            how = f"at K={_ranges(self.by_milp)}" if self.by_milp else "at none: LPs were enough"
            lines.append(
                f"The upper bound was proved again at K={_ranges(self.confirmed)}; "
                f"it took the solver's MILP {how}."
            )
        if self.inconclusive:
            lines.append(
                f"The new proof was inconclusive at K={_ranges(self.inconclusive)}: those bounds "
                "are neither confirmed nor refuted."
            )
        return "\n".join(lines)


def check(
    problem: VerificationProblem,
    result: Result | IterationLimit,
    *,
    solver: str | None = None,
    time_limit: float | None = REPROOF_SECONDS,
    seed: int | None = None,
    family: Family | None = None,
) -> Audit:
    """Confirm that a result belongs to a problem, replay its witnesses, and try to beat its bounds.

    For an answer of `smallest_iterations`, also test its likely and its proved K with new runs.

    Args:
        solver: Also prove each upper bound again, by this solver's MILP.
        time_limit: Seconds for that proof.
        seed: For the new witness search. The default differs from the result's own.
        family: For a distance, the one that `verify_distance` was given.
    """
    result = result.result if isinstance(result, IterationLimit) else result
    if not (isinstance(problem, VerificationProblem) and isinstance(result, Result)):
        raise ProblemError("check needs a VerificationProblem and a Result")
    problem = with_error_of(result, problem)
    seconds = None if time_limit in (None, np.inf) else as_number(time_limit, "time_limit")
    if solver is not None:
        require_solver(solver)
    faults = [EDITED] if EDITED in result.warnings else []
    if seed is None:
        seed = 2 if result.settings.get("seed") == 1 else 1
    if quantity_of(result) == "distance":
        audit = _check_distance(problem, result, family, solver, seed=seed, time_limit=seconds)
        return replace(audit, faults=(*faults, *audit.faults))
    traced = tuple(certificate for certificate in result if certificate.method != "untraced")
    if misfits := list(_misfits(problem, result, traced)):
        return Audit(faults=(*faults, *misfits))

    unproved = tuple(replace(certificate, upper=np.inf, method="none") for certificate in traced)
    witnesses = replace(result, certificates=unproved, warnings=())
    fresh = verify(problem, len(traced), gap=0.0, without=_BOUNDING, seed=seed, resume=witnesses)
    if was_interrupted(fresh):
        raise KeyboardInterrupt
    faults += _replay_faults(problem, traced, fresh)
    faults += _status_faults(problem, result, fresh)
    faults += _refutations(traced, fresh)
    if result._outlook is not None and not faults:
        with one_thread():
            faults += answer_faults(problem, answer_of(result), seed)
    if faults or solver is None:
        return Audit(faults=tuple(faults))
    return _prove_again(problem, traced, Deadline(seconds), solver=solver, seed=seed)


def _check_distance(
    problem: VerificationProblem,
    result: Result,
    family: Family | None,
    solver: str | None,
    **options: Any,
) -> Audit:
    from pyomo_fov._questions import distance_audit  # slow to import

    options |= {"solver": solver, "strategy": "paper"} if solver else {"without": _BOUNDING}
    search = distance_audit.search_again(
        problem, result, family, options | {"gap": _SOLVER_TOLERANCE}
    )
    in_order = [c.iteration for c in result] == [*range(1, len(result) + 1)]
    if not (in_order and search.is_asked_by(result)):
        return Audit(faults=("the result is for a different problem or question",))
    if faults := list(_strays(problem, result)):
        return Audit(faults=tuple(faults))
    search.run(None)
    fresh = search.result("open")
    faults += distance_audit.replay_faults(search, result, _REPLAY_TOLERANCE)
    faults += [*_status_faults(problem, result, fresh), *_refutations(result.certificates, fresh)]
    if faults or solver is None:
        return Audit(faults=tuple(faults))
    goals = {c.iteration: (1 + 2 * _SOLVER_TOLERANCE) * c.upper for c in result if c.upper < np.inf}
    confirmed = tuple(k for k in goals if fresh[k].upper <= goals[k] + fresh[k].floor)
    return Audit(
        faults=(),
        confirmed=confirmed,
        by_milp=tuple(k for k in confirmed if fresh[k].method == "milp"),
        inconclusive=tuple(k for k in goals if k not in confirmed),
    )


def _misfits(
    problem: VerificationProblem, result: Result, traced: tuple[Certificate, ...]
) -> Iterator[str]:
    """Yield the faults that leave nothing to replay."""
    numbers = [certificate.iteration for certificate in result]
    in_order = numbers == list(range(1, len(result) + 1))
    if not (in_order and traced and traced[-1].iteration == len(traced)):
        yield "the certificates do not run K = 1, 2, 3, ... in order"
    elif not has_hash(Recording(problem), len(traced), result.problem_hash):
        yield "the result is for a different problem, algorithm, measure or start"
    else:
        yield from _strays(problem, result)


def _strays(problem: VerificationProblem, result: Result) -> Iterator[str]:
    for certificate in result:
        x, k = certificate.x, certificate.iteration
        if x.size != problem.parameters.size or not problem.parameters.contains(x):
            yield f"K={k}: the witness is outside the parameter set"
        elif _start_of(problem, certificate) is None:
            yield f"K={k}: the witness does not start where the problem does"


def _start_of(problem: VerificationProblem, certificate: Certificate) -> Any:
    """Return the problem's own start for a witness, or None if the witness claims another."""
    start = problem.start(certificate.x.copy()) if callable(problem.start) else problem.start
    if len(parts_of(start)) != len(parts_of(certificate.start)):
        return None
    parts = []
    for part, claimed in zip(parts_of(start), parts_of(certificate.start), strict=True):
        if isinstance(part, Polyhedron):
            own, fits = claimed, claimed.size == part.size and part.contains(claimed)
        else:
            own = np.ravel(part(certificate.x.copy()) if callable(part) else part)
            slack = _REPLAY_TOLERANCE * np.abs(np.hstack(parts_of(certificate.start))).max(
                initial=0
            )
            fits = claimed.size == own.size and np.allclose(claimed, own, rtol=0, atol=slack)
        if not fits:
            return None
        parts.append(own)
    return like(start, parts)


def _replay_faults(
    problem: VerificationProblem, traced: tuple[Certificate, ...], fresh: Result
) -> Iterator[str]:
    """Run the step function on plain arrays, once for all the K that share a witness."""
    sharing = defaultdict(list)
    for certificate in traced:
        witness = np.hstack([certificate.x, *parts_of(certificate.start)])
        sharing[witness.tobytes()].append(certificate)
    for group in sharing.values():
        last = group[-1]
        with np.errstate(over="ignore", invalid="ignore"):
            _, norms = problem.run(last.x, last.iteration, _start_of(problem, last))
        for certificate in group:
            k, lower = certificate.iteration, certificate.lower
            slack = _REPLAY_TOLERANCE * lower + fresh[k].floor
            not_run = certificate.status in ("time_limit", "interrupted")
            claims_nothing = lower == 0 and (not_run or not np.isfinite(norms[k - 1]))
            if not (claims_nothing or abs(norms[k - 1] - lower) <= slack < np.inf):
                yield f"K={k}: lower is {lower}, but its witness gives {norms[k - 1]}"


def _status_faults(problem: VerificationProblem, result: Result, fresh: Result) -> Iterator[str]:
    methods = [name for name in METHODS if name != "user_rate" or problem.rate is not None]
    for certificate in result:
        k, lower, upper = certificate.iteration, certificate.lower, certificate.upper
        is_closed = upper <= (1 + result.settings["gap"]) * lower
        floor = min(certificate.floor, _FLOOR_SPREAD * fresh[k].floor) if k <= len(fresh) else 0
        if not lower <= upper:
            yield f"K={k}: lower is {lower}, above upper at {upper}"
        elif certificate.method == "untraced" and (lower, upper) != (0, np.inf):
            yield f"K={k}: it has bounds, but the run never got this far"
        elif upper < np.inf and certificate.method not in methods:
            yield f"K={k}: upper cannot have been proved by {certificate.method!r}"
        elif is_closed != (certificate.status == "closed") or (
            certificate.status == "below_floor" and not upper <= floor
        ):
            yield f"K={k}: the status {certificate.status!r} does not fit [{lower}, {upper}]"
    names = problem.parameter_names
    if names and result.parameter_names and tuple(names) != result.parameter_names:
        yield "the parameters have other names than in the problem"


def _refutations(traced: tuple[Certificate, ...], other: Result) -> Iterator[str]:
    for claimed, found in zip(traced, other, strict=True):
        if found.lower > claimed.upper * (1 + _REPLAY_TOLERANCE) + found.floor:
            yield (
                f"K={found.iteration}: upper is {claimed.upper}, but {found.lower} is reached at "
                f"x = {found.x.tolist()}"
            )


def _prove_again(
    problem: VerificationProblem,
    traced: tuple[Certificate, ...],
    deadline: Deadline,
    solver: str,
    seed: int,
) -> Audit:
    """Prove the bounds with none of the default strategy's techniques.

    The plain MILP goes first, as all its work is the solver's. The paper's method reaches further.
    """
    goals = np.array([c.upper for c in traced]) * (1 + _SOLVER_TOLERANCE)
    methods: dict[int, str] = {}

    def targets(lower: Array) -> Array:
        return np.where(lower > goals[: len(lower)], np.inf, goals[: len(lower)])

    # With a tolerance, each MILP only decides whether its goal holds, which is faster.
    base = default_settings(solver=solver, seed=seed, without=["theory"], tolerance=0.0)
    recording = Recording(problem)
    for strategy, share in (("vanilla", _PLAIN_MILP_SHARE), ("paper", 1.0)):
        settings = replace(base, strategy=strategy)
        with one_thread():
            run = new_run(recording, len(traced), settings, deadline.share(share), targets=targets)
            proof = perform(run)
        for k, certificate in enumerate(proof):
            if certificate.upper <= max(goals[k], certificate.floor) < np.inf:
                methods[k + 1], goals[k] = certificate.method, np.inf
        faults = tuple(_refutations(traced, proof))
        if faults or np.isinf(goals).all() or was_interrupted(proof):
            break
    return Audit(
        faults=faults,
        confirmed=tuple(sorted(methods)),
        by_milp=tuple(k for k in sorted(methods) if methods[k] == "milp"),
        inconclusive=tuple((np.flatnonzero(np.isfinite(goals)) + 1).tolist()),
    )


def _ranges(numbers: tuple[int, ...]) -> str:
    """Write 1, 2, 3, 7 as `1..3, 7`."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
