"""Find good multipliers for the products, by letting each symbol be a short vector.

That is the semidefinite relaxation at a low rank (Burer and Monteiro), solved by an augmented
Lagrangian with L-BFGS. No bound rests on it, so it works in single precision.

A `problem` is `(rows, widths, places, factors, penalties)`. The nodes are the symbols and then the
rows, each a row of lanes. A product's two sides each have a constant and two nodes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_fov._algebra.lanes import filled, load, store, total
from pyomo_fov._core.compiled import compiled

MEMORY = 3
ROWS_AT_ONCE = 4
_ENOUGH, _NOISE, _SHORTER, _TRIES = 1e-4, 3e-6, 0.3, 12  # of the line search


@compiled
def climb(
    problem: Any,
    scales: Any,
    multipliers: Any,
    nodes: Any,
    work: Any,
    history: Any,
    rounds: int,
    steps: int,
) -> tuple[float, int]:
    """Take `steps` steps in each round, and then update the multipliers.

    Return the Lagrangian's value, and how often it was evaluated. `work` and `history` carry
    L-BFGS on to the next call: the latter counts its pairs, and has its scale and their curvatures.
    """
    size, updated, count, plain = len(scales), multipliers.copy(), 0, 0.0
    pulls, old_pulls, way, old_nodes = work[0], work[1], work[2], work[3]
    moves, turns = work[4 : 4 + MEMORY], work[4 + MEMORY :]
    for _ in range(rounds):
        value, plain = _evaluate(problem, multipliers, nodes, pulls, updated)
        count += 1
        for _ in range(steps):
            _find_way(way, pulls, scales, moves, turns, history)
            _combine(old_nodes, nodes, 0.0, nodes, size)
            _combine(old_pulls, pulls, 0.0, pulls, size)
            slope, length, before = _dot(pulls, way, size), 1.0, value
            for _ in range(_TRIES):
                _combine(nodes, old_nodes, length, way, size)
                value, plain = _evaluate(problem, multipliers, nodes, pulls, updated)
                count += 1
                if value >= before + _ENOUGH * length * slope - _NOISE * abs(before):
                    break
                length *= _SHORTER
            _combine(old_nodes, nodes, -1.0, old_nodes, size)
            _combine(old_pulls, old_pulls, -1.0, pulls, size)
            _remember(old_nodes, old_pulls, scales, moves, turns, history)
        for j in range(len(updated)):
            multipliers[j] = updated[j]
    return plain, count


@compiled
def _evaluate(problem: Any, multipliers: Any, nodes: Any, pulls: Any, updated: Any) -> Any:
    """Return the augmented Lagrangian and the plain one. Fill in its gradient and multipliers."""
    rows, widths, places, factors, penalties = problem
    _forward(rows, widths, nodes)
    for i in range(len(pulls)):
        store(pulls, i, filled(pulls, 0.0))
    one, augmented, plain = load(nodes, 0), 0.0, 0.0
    for j in range(len(places)):
        p, q, r, s = places[j, 0], places[j, 1], places[j, 2], places[j, 3]
        a, b, c, d = factors[j, 1], factors[j, 2], factors[j, 4], factors[j, 5]
        left = factors[j, 0] * one + a * load(nodes, p) + b * load(nodes, q)
        right = factors[j, 3] * one + c * load(nodes, r) + d * load(nodes, s)
        product, before = total(left * right), multipliers[j]
        updated[j] = after = max(before - penalties[j] * product, np.float32(0))
        if after > 0:
            augmented += (before + after) * product / 2
            plain += after * product
            store(pulls, p, load(pulls, p) + after * a * right)
            store(pulls, q, load(pulls, q) + after * b * right)
            store(pulls, r, load(pulls, r) + after * c * left)
            store(pulls, s, load(pulls, s) + after * d * left)
        elif before > 0:
            augmented += before * before / (2 * penalties[j])
    _backward(rows, widths, pulls)
    store(pulls, 0, filled(pulls, 0.0))
    return augmented, plain


@compiled
def _forward(rows: Any, widths: Any, nodes: Any) -> None:
    size = rows.shape[1]
    for i in range(0, len(rows), ROWS_AT_ONCE):
        a = b = c = d = filled(nodes, 0.0)
        for j in range(widths[i // ROWS_AT_ONCE]):
            v = load(nodes, j)
            a, b = a + rows[i, j] * v, b + rows[i + 1, j] * v
            c, d = c + rows[i + 2, j] * v, d + rows[i + 3, j] * v
        store(nodes, size + i, a)
        store(nodes, size + i + 1, b)
        store(nodes, size + i + 2, c)
        store(nodes, size + i + 3, d)


@compiled
def _backward(rows: Any, widths: Any, pulls: Any) -> None:
    """Pass what pulls on the rows on to the symbols."""
    size = rows.shape[1]
    for i in range(0, len(rows), ROWS_AT_ONCE):
        a, b = load(pulls, size + i), load(pulls, size + i + 1)
        c, d = load(pulls, size + i + 2), load(pulls, size + i + 3)
        for j in range(widths[i // ROWS_AT_ONCE]):
            pull = load(pulls, j) + rows[i, j] * a + rows[i + 1, j] * b
            store(pulls, j, pull + rows[i + 2, j] * c + rows[i + 3, j] * d)


@compiled
def _find_way(way: Any, pulls: Any, scales: Any, moves: Any, turns: Any, history: Any) -> None:
    """The two loops of L-BFGS."""
    size, known, shares = len(scales), int(history[0]), np.empty(MEMORY)
    _combine(way, pulls, 0.0, pulls, size)
    for i in range(known - 1, max(known - MEMORY, 0) - 1, -1):
        at = i % MEMORY
        shares[at] = _dot(moves[at], way, size) / history[2 + at]
        _combine(way, way, -shares[at], turns[at], size)
    for i in range(size):
        store(way, i, history[1] * scales[i] * load(way, i))
    for i in range(max(known - MEMORY, 0), known):
        at = i % MEMORY
        back = _dot(turns[at], way, size) / history[2 + at]
        _combine(way, way, shares[at] - back, moves[at], size)


@compiled
def _remember(move: Any, turn: Any, scales: Any, moves: Any, turns: Any, history: Any) -> None:
    size, at, squares = len(scales), int(history[0]) % MEMORY, filled(turn, 0.0)
    curvature = _dot(move, turn, size)
    if curvature > 1e-20:
        for i in range(size):
            squares = squares + scales[i] * load(turn, i) * load(turn, i)
        _combine(moves[at], move, 0.0, move, size)
        _combine(turns[at], turn, 0.0, turn, size)
        history[0] += 1
        history[1], history[2 + at] = curvature / total(squares), curvature


@compiled
def _dot(a: Any, b: Any, size: int) -> Any:
    sums = filled(a, 0.0)
    for i in range(size):
        sums = sums + load(a, i) * load(b, i)
    return total(sums)


@compiled
def _combine(out: Any, a: Any, factor: float, b: Any, size: int) -> None:
    for i in range(size):
        store(out, i, load(a, i) + factor * load(b, i))
