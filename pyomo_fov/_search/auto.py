"""The default strategy: a cheap bracket for every K first, then refinement of what is open."""

from __future__ import annotations

from pyomo_fov._search.run import Run
from pyomo_fov._search.witness import search_witnesses


def run_auto(run: Run) -> None:
    search_witnesses(run.ledger, run.domain, run.rng, run.deadline, rounds=30)
