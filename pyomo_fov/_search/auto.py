"""The default strategy: a cheap bracket for every K first, then refinement of what is open."""

from __future__ import annotations

from pyomo_fov._bounds.forms import propagate_forms
from pyomo_fov._search.far import (
    search_slow_runs,
    shorten_the_opening,
    split_for_tails,
)
from pyomo_fov._search.largest import search_witnesses
from pyomo_fov._search.run import Run
from pyomo_fov._search.scheduler import refine
from pyomo_fov._search.theory import extend_by_theory

_BLOWN_UP = 100  # times the bound that a rate gives


def run_auto(run: Run) -> None:
    is_long, uses = run.looks_far, run.settings.uses
    _search(run, rounds=1, share=0.2)
    if is_long and not run.over:  # a rate says where the forms are no longer worth their time
        extend_by_theory(run)
    if uses("affine_forms") and not run.over:
        ceiling = _BLOWN_UP * run.ledger.upper.max(axis=1)
        deadline = run.deadline.share(0.15 if is_long and run.theory and run.theory.decays else 0.8)
        propagate_forms(
            run.graph, run.enclosure, deadline, changes=False, ceiling=ceiling if is_long else None
        )
        run.ledger.prove_enclosure("affine", run.enclosure)
    if not run.over:
        extend_by_theory(run)
    run.report()
    _search(run, rounds=12, share=0.1 if is_long else 0.3)
    if is_long and run.last_is_open:
        needed = run.iterations
        if uses("witness_search"):
            needed = search_slow_runs(run, run.deadline.share(0.15))
        if uses("splitting") and run.last_is_open:
            split_for_tails(run, needed, run.deadline.share(0.8))
        if uses("quadratic") and run.last_is_open:
            shorten_the_opening(run, run.deadline.share(0.7))
    if not run.over:
        refine(run)
    if not run.ledger.finished:
        extend_by_theory(run)


def _search(run: Run, rounds: int, share: float) -> None:
    if run.settings.uses("witness_search") and not run.over:
        search_witnesses(run.ledger, run.domain, run.rng, run.deadline.share(share), rounds)
