"""The default strategy: a cheap bracket for every K first, then refinement of what is open."""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.interval import propagate_intervals
from pyomo_fov._bounds.sweep import propagate_forms
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.workers.loop import run_job
from pyomo_fov._graph.recording.recording import Recording
from pyomo_fov._problems.algorithms.majorants import majorant_of
from pyomo_fov._search.branching.branch_and_bound import BranchAndBound
from pyomo_fov._search.ledger.goal import Following
from pyomo_fov._search.ledger.verification import Verification
from pyomo_fov._search.methods.catalogue import METHODS
from pyomo_fov._search.verify.by_theory import extend_by_theory
from pyomo_fov._search.verify.last_k import work_on_the_last_k
from pyomo_fov._search.verify.preparation import new_verification
from pyomo_fov._search.verify.side_jobs import AnnealingRuns, Climbing, Mutating, Shortening
from pyomo_fov._search.witnesses.largest import search_witnesses

_BLOWN_UP = 100  # times the bound that a rate gives
_WORTH_A_MAJORANT = 12  # iterations; fewer are better unrolled on the measure itself
_NEAR_ENOUGH = 2  # times its own lower end, for a majorant
_SECONDS_FOR_A_MAJORANT = 30.0  # if there is no time limit


def run_auto(search: Verification) -> None:
    _look_for_witnesses(search, rounds=1, share=0.2)
    _bound_on_the_whole_set(search)
    _look_for_witnesses(search, rounds=12, share=0.1 if search.looks_far else 0.3)
    _bound_by_majorant(search)
    if search.looks_far and search.last_is_open:
        work_on_the_last_k(search)
    if not search.over:
        _branch_and_bound(search)
    if not search.table.finished:
        extend_by_theory(search)


def _bound_on_the_whole_set(search: Verification) -> None:
    """One sweep of affine forms, and a rate to carry its bounds to later K."""
    # A rate says where the forms are no longer worth their time.
    if search.looks_far and not search.over:
        extend_by_theory(search)
    if search.settings.uses("affine_forms") and not search.over:
        ceiling = _BLOWN_UP * search.table.upper.max(axis=1) if search.looks_far else None
        has_rate = search.looks_far and search.theory and search.theory.decays
        deadline = search.deadline.share(0.15 if has_rate else 0.8)
        propagate_forms(search.graph, search.enclosure, deadline, changes=False, ceiling=ceiling)
        search.table.prove_enclosure("affine", search.enclosure)
    if not search.over:
        extend_by_theory(search)
    search.report()


def _bound_by_majorant(search: Verification) -> None:
    """Where the measure is not linear in the move, let the rates work on a residual that is."""
    is_late = search.improves_tails and search.iterations >= _WORTH_A_MAJORANT
    is_wanted = is_late and search.last_is_open and search.settings.uses("theory")
    majorant = majorant_of(search.problem, search.recording) if is_wanted else None
    if majorant is None:
        return

    def targets(lower: Array) -> Array:
        goals = search.ledger.targets(search.iterations)
        if search.settings.tolerance is not None:
            return np.where(lower > goals, np.inf, goals)
        return np.maximum(goals, _NEAR_ENOUGH * lower)

    share = 0.85 if search.looks_far else 0.4
    deadline = search.deadline.share(share).unhurried(_SECONDS_FOR_A_MAJORANT)
    shared = search.iterations, search.settings, deadline, search.executor
    inner = new_verification(
        Recording(majorant), *shared, goal=Following(targets), domain=search.domain
    )
    inner.tails_first = True
    propagate_intervals(inner.graph, inner.enclosure)
    inner.table.prove_enclosure("interval", inner.enclosure)
    try:
        run_auto(inner)
    finally:
        search.ledger.prove(*inner.ledger.proved.as_claims())
    extend_by_theory(search)
    search.report()


def _branch_and_bound(search: Verification) -> None:
    trees = BranchAndBound(search, METHODS)
    shortening = Shortening(search, trees)
    run_job(shortening, search.deadline)  # on a large problem it is due at once
    witness_searches = [job(search, trees) for job in (Mutating, Climbing, AnnealingRuns)]
    trees.run_beside([*witness_searches, shortening])


def _look_for_witnesses(search: Verification, rounds: int, share: float) -> None:
    if search.settings.uses("witness_search") and not search.over:
        deadline = search.deadline.share(share)
        search_witnesses(search.table, search.domain, search.rng, deadline, rounds)
