"""Put a rate to work in a run."""

from __future__ import annotations

from pyomo_fov._search.run import Run


def narrow_by_theory(run: Run, k: int) -> None:
    """Narrow state `k + 1` and the residual of stage `k`, after its interval propagation."""


def extend_by_theory(run: Run) -> None:
    """Turn what is proved at each K into bounds for every later K."""
