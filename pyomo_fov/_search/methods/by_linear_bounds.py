"""Affine forms and dual ascent on a batch of pieces. What stays open is made smaller."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_fov._core.arrays import Indices, Mask
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.costs import batch_overhead, overhead, sweep_cost
from pyomo_fov._search.branching.method import BoundingMethod, Findings, Request, Shared
from pyomo_fov._search.branching.pieces import Piece
from pyomo_fov._search.methods.batch import bound_batch
from pyomo_fov._search.methods.bounded_piece import BoundedPiece
from pyomo_fov._search.methods.splitting import split


class ByLinearBounds(BoundingMethod):
    name = "split"
    likes_few_inputs = True

    def is_usable(self, shared: Shared) -> bool:
        return shared.settings.uses("affine_forms") and not shared.graph.is_paired

    def roots(self, shared: Shared, objectives: Indices) -> list[Indices]:
        """Give each band of K its own pieces."""
        is_small = len(shared.free) <= tuning.INPUTS_FOR_WIDE_BANDS
        ratio = tuning.WIDE_BAND_RATIO if is_small else tuning.BAND_RATIO
        stages = 1 + objectives // shared.graph.objective_count
        bands = np.floor(np.log(stages.max(initial=1) / stages) / np.log(ratio))
        return [objectives[bands == band] for band in np.unique(bands)]

    def batch(self, shared: Shared, waiting: Iterator[Piece]) -> list[Piece]:
        graph = shared.graph
        pieces = []
        horizon = 0
        columns = 0
        for piece in waiting:
            pieces.append(piece)
            horizon = max(horizon, 1 + int(piece.objectives[-1]) // graph.objective_count)
            undecided = piece.undecided if piece.depth else shared.undecided[horizon - 1]
            columns = max(columns, graph.inputs.size + undecided // 2)
            enough = max(tuning.TASK_COST, tuning.BATCH_PER_OVERHEAD * horizon * overhead(graph))
            sweeps = horizon * sweep_cost(graph, columns, len(pieces))
            if sweeps + batch_overhead(len(pieces)) > enough:
                break
        return pieces

    @np.errstate(all="ignore")
    def bound(self, shared: Shared, request: Request, pieces: Sequence[Piece]) -> Findings:
        findings = Findings("splitting" if any(piece.depth for piece in pieces) else "dual")
        for found in bound_batch(shared, request, pieces, findings):
            unmet = found.piece.bounds > found.goals
            if unmet.any():
                # The corner of an exact bound is its witness, and this is the last chance at it.
                final = unmet & _beyond_help(found)
                worst = np.argmax(found.piece.bounds / found.goals)
                findings.points.append(found.peaks(np.append(np.flatnonzero(final), worst)))
                unmet &= ~final
            findings.settle(found.piece.only(~unmet))
            if unmet.any():
                split(found.only(unmet), shared, findings)
        return findings


def _beyond_help(found: BoundedPiece) -> Mask:
    """Find the objectives that keep overflowing, or whose bound is all rounding."""
    return np.where(
        np.isfinite(found.linear.value),
        found.gains.sum(axis=1) <= found.rounding,
        found.piece.depth >= tuning.DEPTH_WITHOUT_A_BOUND or not len(found.free),
    )
