"""The default strategy: a cheap bracket for every K first, then refinement of what is open."""

from __future__ import annotations

from pyomo_fov._bounds.forms import propagate_forms
from pyomo_fov._search.run import Run
from pyomo_fov._search.scheduler import refine
from pyomo_fov._search.theory import extend_by_theory
from pyomo_fov._search.witness import search_witnesses


def run_auto(run: Run) -> None:
    _search(run, rounds=1, share=0.2)
    if run.settings.uses("affine_forms") and not run.over:
        propagate_forms(run.graph, run.enclosure, run.deadline.share(0.8), changes=False)
        run.ledger.prove_enclosure("affine", run.enclosure)
    if not run.over:
        extend_by_theory(run)
    run.report()
    _search(run, rounds=12, share=0.3)
    if not run.over:
        refine(run)
    if not run.ledger.finished:
        extend_by_theory(run)


def _search(run: Run, rounds: int, share: float) -> None:
    if run.settings.uses("witness_search") and not run.over:
        search_witnesses(run.ledger, run.domain, run.rng, run.deadline.share(share), rounds)
