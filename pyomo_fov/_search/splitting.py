"""The task that examines a batch of pieces and decides what becomes of each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_fov._bounds.regions import MAX_FREE_INPUTS
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._search.exact import ENUMERATION_VERTICES
from pyomo_fov._search.examine import examine
from pyomo_fov._search.examined import Examined
from pyomo_fov._search.focus import aims_for, keep_focus, start_focus
from pyomo_fov._search.pieces import FEW_INPUTS, Findings, Knowledge, Piece, Shared
from pyomo_fov._search.settings import Settings

_AGREEMENT = 0.15  # an objective joins a split that gains this share of what its best would
_NEARLY_CLOSED, _FAR_FROM_CLOSED = 3.0, 10.0  # as ratios of a bound to its goal
_MOST_HALVINGS = 3
_BINARIES_FOR_A_PIECE = 60
_STALLS_BEFORE_SOLVING = 3
_DEPTH_WITHOUT_A_BOUND = 10


def split_pieces(shared: Shared, knowledge: Knowledge, pieces: Sequence[Piece]) -> Findings:
    findings = Findings("splitting" if any(piece.depth for piece in pieces) else "dual")
    with np.errstate(all="ignore"):
        for found in examine(shared, knowledge, pieces, findings):
            unmet = found.piece.bounds > found.goals
            if unmet.any():
                # The corner of an exact bound is its witness, and this is the last chance at it.
                final = unmet & _beyond_help(found)
                worst = np.argmax(found.piece.bounds / found.goals)
                findings.points.append(found.peaks(np.append(np.flatnonzero(final), worst)))
                unmet &= ~final
            findings.settle(found.piece.only(~unmet))
            if unmet.any():
                _pass_on(found.only(unmet), shared.settings, knowledge, findings)
    return findings


def _beyond_help(found: Examined) -> Mask:
    """Find the objectives that keep overflowing, or whose bound is all rounding."""
    return np.where(
        np.isfinite(found.linear.value),
        found.gains.sum(axis=1) <= found.rounding,
        found.piece.depth >= _DEPTH_WITHOUT_A_BOUND or not len(found.free),
    )


def _pass_on(found: Examined, settings: Settings, knowledge: Knowledge, findings: Findings) -> None:
    piece = found.piece
    # A piece that is nearly closed is worth a few more sweeps before a large enumeration.
    nearly_closed = (piece.bounds < _NEARLY_CLOSED * found.goals).all()
    most_vertices = ENUMERATION_VERTICES / (20 if nearly_closed else 1)
    few_regions = len(found.free) <= MAX_FREE_INPUTS and piece.vertices <= most_vertices
    few_binaries = piece.undecided * len(piece.objectives) <= _BINARIES_FOR_A_PIECE
    stalled = piece.stalls >= _STALLS_BEFORE_SOLVING
    if few_regions and settings.uses("regions"):
        findings.pieces.append(replace(piece, next_step="enumerate"))
    elif not settings.uses("splitting"):
        findings.settle(piece)
    elif few_binaries and stalled and knowledge.solver_is_due and settings.uses("milp"):
        findings.pieces.append(replace(piece, next_step="solve"))
    elif piece.cuts is not None:
        keep_focus(found, findings)
    else:
        aims = aims_for(found) if settings.uses("focus") else np.full(len(found.goals), np.inf)
        for i in np.flatnonzero(aims < np.inf):
            start_focus(found.only(np.array([i])), aims[i], findings)
        rest = found.only(aims == np.inf)
        for group, gains in _groups(rest):
            _shrink_and_halve(rest.only(group), gains, settings, findings)


def _groups(found: Examined) -> Iterator[tuple[Indices, Array]]:
    """Yield the objectives that want the same input halved, with their joint gains."""
    gains = found.gains / found.gains.max(axis=1, keepdims=True, initial=1e-300)
    urgency = np.nan_to_num(1 - found.goals / found.piece.bounds, nan=1.0)
    left = np.arange(len(gains))
    while len(left):
        joint = urgency[left] @ gains[left]
        content = gains[left, joint.argmax()] >= _AGREEMENT * gains[left].max(axis=1)
        if len(found.free) <= FEW_INPUTS or not content.any():
            content[:] = True
        yield left[content], joint
        left = left[~content]


def _shrink_and_halve(
    found: Examined, gains: Array, settings: Settings, findings: Findings
) -> None:
    piece = found.piece
    if settings.uses("shrinking"):
        box = found.shrunk_box()
        if (box.lower > piece.box.lower).any() or (box.upper < piece.box.upper).any():
            findings.settle(replace(piece, bounds=found.goals))  # for the part that was cut off
            piece = replace(piece, box=box)
    parts = [piece]
    # Far from closing, and far too large to enumerate, a sweep between two halvings is wasted.
    hopeless = (piece.bounds > _FAR_FROM_CLOSED * found.goals).any()
    for _ in range(_MOST_HALVINGS):
        parts = [half for part in parts for half in found.halves(part, gains)]
        if not (hopeless and parts[0].vertices > ENUMERATION_VERTICES):
            break
    findings.pieces += parts
