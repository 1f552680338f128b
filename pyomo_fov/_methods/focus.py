"""Pursue one objective in the corner of a piece where it can exceed an aim.

With many inputs, halving a box gains little. But the objective's linear bound cuts away most of
the box, which decides units, which tightens the linear bound. What the relaxation still gives away
is often due to a few units, and those are decided by cases.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_fov._bounds.dual import Branch
from pyomo_fov._bounds.halfspaces import Halfspaces
from pyomo_fov._bounds.lines import Case
from pyomo_fov._branching import tuning
from pyomo_fov._branching.method import Findings
from pyomo_fov._branching.pieces import Piece
from pyomo_fov._core.arrays import EPSILON, Array
from pyomo_fov._methods.bounded_piece import BoundedPiece


def aims_for(found: BoundedPiece) -> Array:
    """Return an aim for each objective that is worth a piece of its own, and inf for the others."""
    bounds, linear = found.piece.bounds, np.abs(found.linear.slopes).sum(axis=1)
    step = np.maximum(
        tuning.FIRST_CUT * linear - (found.linear.value - bounds), tuning.LATER_CUT * linear
    )
    aims = np.where(bounds - found.goals < 1.3 * step, found.goals, bounds - step)
    # Halving every input that matters takes this many boxes, which all objectives would share.
    boxes = 2.0 ** (found.gains.sum(axis=1) ** 2 / (found.gains**2).sum(axis=1))
    cut_is_deep = found.gains.sum(axis=1) < tuning.MOST_ERROR * linear
    return np.where(
        cut_is_deep & (boxes > tuning.BOXES_PER_FOCUS * len(bounds) + tuning.FEW_BOXES),
        aims,
        np.inf,
    )


def start_focus(found: BoundedPiece, aim: float, findings: Findings) -> None:
    """Split one objective's piece into the points above the aim, and the rest for later."""
    rest = replace(found.piece, bounds=np.array([aim]))
    if aim > found.goals[0]:
        findings.pieces.append(rest)
    else:
        findings.settle(rest)
    focused = replace(found.piece, aim=aim, stalls=0)
    keep_focus(replace(found, piece=focused, goals=np.array([aim]), progress=1.0), findings)


def keep_focus(found: BoundedPiece, findings: Findings) -> None:
    """Cut a focused piece by its new linear bound, and split it unless that is doing well."""
    piece = found.piece
    findings.settle(replace(piece, bounds=found.goals))  # counts if the target has passed the aim
    cut = found.as_rows(found.above_goals())
    cuts = cut if piece.cuts is None else np.vstack([cut, piece.cuts[1:]])
    piece = replace(piece, box=found.shrunk_box(), aim=float(found.goals[0]), cuts=cuts)
    # Dual ascent can fail to settle the multipliers, and then more cases only make it worse.
    stuck = found.progress <= 0 and piece.stalls >= tuning.STALLS_BEFORE_HALVING
    if found.progress > tuning.GOOD_PROGRESS:
        findings.pieces.append(replace(piece, depth=piece.depth + 1))
    elif found.branch and found.branch.share > tuning.SHARE_FOR_CASES and not stuck:
        findings.pieces += [_case(found, piece, found.branch, side) for side in (1, -1)]
    else:
        findings.pieces += found.halves(piece, found.gains[0])


def _case(found: BoundedPiece, piece: Piece, branch: Branch, side: int) -> Piece:
    """Return the part of a piece where a unit's argument is above its level, or below it."""
    terms, radius = side * branch.argument.terms[0, :, 0], branch.argument.radius[0, 0]
    level = side * branch.level - terms[0] - radius
    level -= 4 * EPSILON * (abs(branch.level) + abs(terms[0]) + radius)
    cut = found.as_rows(Halfspaces(terms[None, None, 1:], np.array([[level]])))

    cases = {case.unit: case for case in piece.cases}
    scale = (
        tuning.MULTIPLIER_SCALE
        * np.abs(found.linear.slopes).sum()
        / (np.abs(terms[1:]).sum() + radius)
    )
    case = Case(branch.unit, -np.inf, np.inf, branch.slope, scale, side * tuning.FIRST_MULTIPLIER)
    case = cases.get(branch.unit, case)
    cases[branch.unit] = (
        replace(case, lower=branch.level) if side > 0 else replace(case, upper=branch.level)
    )
    cuts = cut if piece.cuts is None else np.vstack([piece.cuts, cut])
    return replace(piece, cuts=cuts, cases=tuple(cases.values()), depth=piece.depth + 1)
