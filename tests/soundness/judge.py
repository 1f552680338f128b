"""Run the package on a case in one of many ways, and hold its answer against the exact one."""

import time
import traceback
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_fov as fov
from pyomo_fov._core.workers import expendable
from pyomo_fov._graph.dependence import dependence
from pyomo_fov._graph.recording.unrolling import trace
from pyomo_fov._milp.solvers.vetting import installed_solvers
from pyomo_fov._search.ledger.settings import TECHNIQUES
from pyomo_fov._search.ledger.table import Table
from tests.soundness import oracle
from tests.soundness.cases import make_case
from tests.soundness.cells import ROUNDING
from tests.soundness.combination_judge import judge_combinations
from tests.soundness.descent_judge import judge_schedule
from tests.soundness.distance_judge import DISTANCE_WAYS
from tests.soundness.dual_judge import DUAL_WAYS
from tests.soundness.long_cases import make_long_case
from tests.soundness.long_judge import LONG_WAYS
from tests.soundness.loop_judge import LOOP_WAYS
from tests.soundness.model_judge import judge_cvxpy, judge_pyomo
from tests.soundness.multiplier_judge import judge_multipliers
from tests.soundness.osqp_judge import OSQP_WAYS
from tests.soundness.projection_judge import PROJECTION_WAYS
from tests.soundness.quadratic_judge import QUADRATIC_WAYS
from tests.soundness.question_judge import QUESTION_WAYS
from tests.soundness.twin_judge import judge_natural

# All relative to the terms that a residual is summed from.
_ORACLE_ERROR = 64 * ROUNDING
_REPLAY_ERROR = 1e-12
_ROW_ERROR = 1e-11
_BLOCK_ERROR = 1e-5  # a plain solver call, at the solver's own tolerances
_WATCHDOG_SECONDS = 3
# These ways cost the most, so they get fewer cases and fewer iterations.
_BY_SOLVER = ("obbt", "milp", "paper", "vanilla", "block")
_SOLVER_ITERATIONS = 4
_TOO_FINE_FOR_A_SOLVER = (
    "small units",
    "mixed units",
    "tiny residual",
    "far from zero",
    "ill-conditioned",
)


def _only(*techniques, **options):
    """Switch off everything else, the witness search too: it would unmask a wrong bound."""
    return {"without": [name for name in TECHNIQUES if name not in techniques], **options}


_BRANCHING = "affine_forms", "dual_ascent", "splitting", "focus"
# Problems with an exact answer are so small that these would seldom be chosen on their merits.
_TUNING = "pyomo_fov._search.branching.tuning"
_AT_ONCE = {
    "pyomo_fov._search.methods.by_quadratic.ByQuadraticConstraints.start_up": 0.0,
    f"{_TUNING}.QUADRATIC_TASK_COST": 1e-6,
}
_URGED = {
    "regions in a norm": {"pyomo_fov._bounds.regions.enumeration._VERTICES_TO_LEAVE": 0},
    "regions in parts": {
        "pyomo_fov._bounds.regions.cells.Cells.comfortable_count": 12,
        f"{_TUNING}.ENUMERATION_VERTICES": 40,
        f"{_TUNING}.ENUMERATION_COST": 1e-6,
        f"{_TUNING}.FEW_VERTICES": 0,
        f"{_TUNING}.NEARLY_CLOSED": 0,
    },
    "regions of one entry": {"pyomo_fov._search.methods.by_regions.MAX_FREE_INPUTS": 2},
    "quadratic pieces": _AT_ONCE,
    "plain quadratic": {
        **_AT_ONCE,
        "pyomo_fov._search.methods.by_quadratic._CHEAP_TO_PRECONDITION": 0,
        "pyomo_fov._search.methods.by_quadratic._NEAR_ENOUGH": 1e100,
    },
    "quadratic on samples": {"pyomo_fov._bounds.quadratic.nodes._BLOWN_UP": 0},
    "2-norm in pieces": _AT_ONCE,
    "shortened opening": {
        f"{_TUNING}.SHORTEN_AFTER_FOR_FEW_INPUTS": 0,
        f"{_TUNING}.SHORTEN_AFTER": 0,
        f"{_TUNING}.OUT_OF_REACH": 0,
    },
    "annealing": {
        f"{_TUNING}.FIRST_ANNEALING": 0,
        f"{_TUNING}.FEW_INPUTS": 0,
        f"{_TUNING}.ANNEALING_TASK_COST": 0.01,
    },
    "focus": {
        f"{_TUNING}.BOXES_PER_FOCUS": 0,
        f"{_TUNING}.FEW_BOXES": 0,
        f"{_TUNING}.MOST_ERROR": np.inf,
        f"{_TUNING}.GOOD_PROGRESS": 1.0,
    },
}
_WEIGHTS = {
    "combinations": 8,
    "schedule": 4,
    "natural residual": 4,
    "focus": 140,
    "quadratic": 15,
    "quadratic pieces": 15,
    "plain quadratic": 15,
    "annealing": 15,
}
WAYS = {
    "auto": {},
    "auto, no witness search": {"without": ["witness_search"]},
    "auto, no regions": {"without": ["regions"]},
    "tolerance": {},
    "affine forms": _only("affine_forms"),
    "obbt with changes": _only("affine_forms", "obbt", "changes"),
    "dual ascent": _only("affine_forms", "dual_ascent"),
    "quadratic": _only("affine_forms", "quadratic"),
    "plain quadratic": _only("affine_forms", "quadratic", "splitting", time_limit=0.3),
    "quadratic on samples": _only("affine_forms", "quadratic"),
    "splitting": _only("affine_forms", "splitting", time_limit=0.2),
    "quadratic pieces": _only("affine_forms", "quadratic", "splitting", time_limit=0.3),
    "focus": _only(*_BRANCHING, time_limit=0.3),
    "annealing": _only(*_BRANCHING, "witness_search", time_limit=0.3),
    "2-norm": {"time_limit": 0.5},
    "2-norm in pieces": _only("affine_forms", "splitting", "quadratic", time_limit=0.3),
    "regions": _only("affine_forms", "regions"),
    "regions in a norm": _only("affine_forms", "regions", "theory"),
    "regions in parts": _only("affine_forms", "regions", "theory", "splitting", time_limit=0.3),
    "regions of one entry": _only("affine_forms", "regions"),
    "theory": _only("theory"),
    "shortened opening": _only("theory", "quadratic"),
    "obbt": _only("obbt", "cuts", "changes"),
    "milp": _only("milp"),
    "paper": {"strategy": "paper"},
    "vanilla": {"strategy": "vanilla"},
    "block": {},
    "later bound": {},
}
for _solver in installed_solvers()[1:]:
    WAYS[f"milp on {_solver}"] = _only("milp", solver=_solver)
    WAYS[f"obbt on {_solver}"] = _only("obbt", "cuts", "changes", solver=_solver)
    WAYS[f"paper on {_solver}"] = {"strategy": "paper", "solver": _solver}

_BY_SEED = {"multipliers": judge_multipliers, "from_cvxpy": judge_cvxpy, "from_pyomo": judge_pyomo}
_BY_SEED |= OSQP_WAYS | DUAL_WAYS | DISTANCE_WAYS | QUADRATIC_WAYS | LOOP_WAYS | PROJECTION_WAYS
_BY_SEED |= {"schedule": judge_schedule, "combinations": judge_combinations}
_BY_SEED["natural residual"] = judge_natural
OTHER_WAYS = LONG_WAYS | QUESTION_WAYS | _BY_SEED  # each yields the faults that it finds


@dataclass
class Findings:
    """`faults` are wrong answers. `weaknesses` are valid answers that should have been better."""

    faults: list[str] = field(default_factory=list)
    weaknesses: list[str] = field(default_factory=list)
    result: fov.Result | None = None
    seconds: float = 0.0


def judge_seed(ways, seed):
    """Return `(way, the case's name, findings)` for each of the ways, or for the seed's own."""
    urn = [
        way
        for way in WAYS
        for _ in range(1 if way.startswith(_BY_SOLVER) else _WEIGHTS.get(way, 5))
    ]
    urn += [way for way in OTHER_WAYS for _ in range(_WEIGHTS.get(way, 2))]
    ways = ways or [urn[np.random.default_rng([seed, 2]).integers(len(urn))]]
    cases = [_case_for(way, seed) for way in ways]
    return [(way, str(case), judge(case, way)) for way, case in zip(ways, cases, strict=True)]


def _case_for(way, seed):
    if way in _BY_SEED:
        return seed
    if way in LONG_WAYS:
        return make_long_case(seed)
    if way in ("focus", "annealing", "regions in parts"):
        return next(filter(_needs_branching, map(make_case, count(seed, 10**6 + 1))))
    if way == "regions of one entry":
        return next(filter(_has_a_local_entry, map(make_case, count(seed, 10**6 + 1))))
    return make_case(seed, norm=2 if way.startswith("2-norm") else np.inf)


def _has_a_local_entry(case):
    """Say whether an entry of the second residual reads at most two of three or more inputs."""
    try:
        graph = trace(case.problem, min(case.iterations, 2))
    except fov.ProblemError:
        return False
    reads = dependence(graph, np.arange(graph.residual_size)).inputs.sum(axis=0)
    return graph.inputs.is_box and graph.inputs.size > 2 and ((reads > 0) & (reads <= 2)).any()


def _needs_branching(case):
    """Say whether relaxations on the whole set leave the last K open, as far as floats can tell."""
    try:
        with warnings.catch_warnings(action="ignore"):
            last = fov.verify(case.problem, case.iterations, gap=1e-3, **_only(*_BRANCHING[:2]))
    except Exception:
        return True  # so that the judge meets the error, and reports it with its case
    exact, upper = case.truth.norms[-1], last[case.iterations].upper
    return 1.03 * exact + 1e-9 * case.truth.size.max() < upper < np.inf


def judge(case, way, **options):
    findings, began = Findings(), time.process_time()
    try:
        # The solvers run in this process, where every bound that they claim is seen.
        with warnings.catch_warnings(), mock.patch.object(expendable, "_is_expendable", True):
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", fov.VerificationWarning)
            if way.startswith(_BY_SOLVER):
                case = case.first(_SOLVER_ITERATIONS)
            if way in OTHER_WAYS:
                findings.faults += OTHER_WAYS[way](case)
            elif way == "block":
                _judge_block(case, findings)
            elif way == "later bound":
                _judge_later_bound(case, findings)
            else:
                with ExitStack() as urging:
                    for name, value in _URGED.get(way, {}).items():
                        urging.enter_context(mock.patch(name, value))
                    _judge_verify(case, _options(case, way) | options, findings)
    except Exception:
        findings.faults.append(f"exception: {traceback.format_exc(limit=-3)}")
    findings.seconds = time.process_time() - began
    return findings


def _options(case, way):
    rng = np.random.default_rng([case.seed, 1])
    options = {"gap": rng.choice([0.3, 0.05, 0.05, 1e-3, 1e-6]), "time_limit": _WATCHDOG_SECONDS}
    # With a wide gap, few cases would get as far as branching.
    if way in _URGED and "regions" not in way:
        options["gap"] = rng.choice([0.02, 1e-3, 1e-5])
    if way == "tolerance":
        factor = rng.choice([0.5, 0.999, 1.001, 2])
        options["tolerance"] = float(np.clip(factor * case.truth.norms[-1], 0, 1e300))
    return options | WAYS[way]


def _verify(problem, iterations, **options):
    result = fov.verify(problem, iterations, **options)
    if any(certificate.status == "interrupted" for certificate in result):
        raise KeyboardInterrupt
    return result


def _judge_verify(case, options, findings):
    largest, size = case.truth.largest, case.truth.size
    prove, claims, tables = Table.prove, {}, []

    def watched(own, method, bounds, where=...):
        """See each bound on each entry, also those that are not the largest or get discarded."""
        tables.append(own)
        if own is tables[0]:  # a later one is for a majorant, which has other entries
            table = claims.setdefault(method, np.full(own.upper.shape, np.inf))
            table[where] = np.fmin(table[where], bounds)
        prove(own, method, bounds, where)

    with mock.patch.object(Table, "prove", watched):
        result = findings.result = _verify(case.problem, case.iterations, **options)
    for method, table in claims.items():
        for k, column in np.argwhere(table < (largest - _ORACLE_ERROR * size)[: len(table)])[:1]:
            findings.faults.append(
                f"wrong bound: {method} gives {table[k, column]!s} for column {column} at "
                f"K={k + 1}, where {largest[k, column]!s} is reached"
            )
    for warning in result.warnings:
        if "discarded" in warning or "contradict" in warning:
            findings.faults.append(f"warning: {warning}")
        elif "QP is infeasible" not in warning:  # as a random one may well be
            findings.weaknesses.append(f"warning: {warning}")
    replays = {}
    for c in [c for c in result if c.method != "untraced"][::-1]:
        witness = np.hstack([c.x, *oracle.parts(c.start)]).tobytes()
        if witness not in replays:
            replays[witness] = oracle.replay(case.problem, c.iteration, c.x, c.start)
        findings.faults += _faults_of(c, case, options["gap"], replays[witness])

    tolerance = options.get("tolerance")
    if tolerance is not None:
        excess, noise = case.truth.norms[-1] - tolerance, _ROW_ERROR * size[-1].max()
        if abs(excess) > noise and result.verdict != ("falsified" if excess > 0 else "verified"):
            wrong = result.verdict != "undecided"
            (findings.faults if wrong else findings.weaknesses).append(f"verdict: {result.verdict}")
    elif "milp" not in options.get("without", ()):
        by_regions = "regions" not in options.get("without", ()) and "strategy" not in options
        sizes = size.max(axis=1)
        resolution = np.where(sizes < 1e100, sizes, np.inf) * (1e-11 if by_regions else 1e-7)
        closable = options["gap"] * case.truth.norms > resolution
        findings.weaknesses += [
            f"{c.status}: K={c.iteration} is [{c.lower}, {c.upper}] at gap {options['gap']}"
            for c in result
            if closable[c.iteration - 1] and not c.closed
        ][:1]


def _faults_of(certificate, case, gap, replay):
    K, lower, upper = certificate.iteration, certificate.lower, certificate.upper
    exact, size = case.truth.norms[K - 1], case.truth.size[K - 1].max()
    where = f"at K={K}, in [{lower}, {upper}] by {certificate.method}, with the exact {exact!s}"
    replayed, replay_size, chaos = replay.norms[K - 1], max(size, replay.size[K - 1].max()), 0.0
    if case.edge == "divergent":  # each iteration magnifies the rounding of those before it
        nudged = oracle.replay(case.problem, K, certificate.x * (1 + 1e-13), certificate.start)
        chaos = abs(nudged.norms[-1] - replayed)
    if not upper >= max(exact - _ORACLE_ERROR * size, lower):
        yield f"upper too low: {where}"
    margin = _ROW_ERROR * size + chaos
    if not (lower <= exact + margin or lower <= case.loosened.norms[K - 1] + margin):
        yield f"lower too high: {where}"
    if certificate.status == "closed" and not upper <= (1 + gap) * lower:
        yield f"not closed: {where}"
    if certificate.status == "below_floor" and not upper <= max(1e-9 * size, 1e-200):
        yield f"floor too high: {where}"

    point = [certificate.x, *oracle.chosen_parts(case.problem, certificate.start)]
    if not all(map(_holds, oracle.input_sets(case.problem), point)):
        yield f"witness outside its set: {point} {where}"
    overflows = size >= 1e300
    if abs(replayed - lower) > _REPLAY_ERROR * replay_size + chaos and not overflows:
        yield f"witness does not replay: it gives {replayed!s} {where}"


def _holds(region, point):
    A = np.vstack([region.A_ub, region.A_eq, -region.A_eq])
    b = np.hstack([region.b_ub, region.b_eq, -region.b_eq])
    rows_hold = A @ point - b <= _ROW_ERROR * (np.abs(A) @ np.abs(point) + np.abs(b))
    return rows_hold.all() and (region.lower <= point).all() and (point <= region.upper).all()


def _judge_block(case, findings):
    """Maximise the block's norm as a user would, where a solver's tolerances can resolve it."""
    K = case.iterations
    exact, size = float(case.truth.norms[K - 1]), float(case.truth.size[K - 1].max())
    if case.edge in _TOO_FINE_FOR_A_SOLVER or not size < 1e8:
        return
    model = pyo.ConcreteModel()
    model.vp = fov.VerificationBlock()
    try:
        model.vp.build(case.problem, iterations=K, time_limit=K % 2)
    except fov.ProblemError as refusal:
        # Equalities that leave one point are solved only up to rounding.
        if case.edge == "single point" and "moves by less than" in str(refusal):
            return
        raise
    for k in range(K):
        lower, upper = model.vp.residual_bounds(k + 1)
        reached = case.truth.largest[k] - _ORACLE_ERROR * case.truth.size[k].max()
        if not (np.r_[upper, -lower] >= reached).all():
            findings.faults.append(f"wrong bound: the block's range at K={k + 1} misses {reached}")
    model.worst = pyo.Objective(expr=model.vp.residual_norm, sense=pyo.maximize)
    found = SolverFactory("highs").solve(model, rel_gap=0, load_solutions=False).incumbent_objective
    if not abs(found - exact) <= _BLOCK_ERROR * max(size, 1):
        findings.faults.append(f"wrong optimum: the block gives {found} at K={K}, not {exact}")


def _judge_later_bound(case, findings):
    result = _verify(case.problem, min(case.iterations, 2), gap=1e-3, time_limit=1)
    reached = case.truth.norms - _ORACLE_ERROR * case.truth.size.max(axis=1)
    K = (case.iterations + 1) // 2 + (case.iterations > 2)
    try:
        bound = fov.later_bound(case.problem, result, K)
    except fov.ProblemError as error:
        if "no bound is proved" in str(error):
            return
        raise
    if not bound >= reached[K - 1 :].max():
        findings.faults.append(f"wrong bound: {bound} from K={K} on, but {reached} are reached")
