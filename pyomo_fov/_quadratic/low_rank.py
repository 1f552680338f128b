"""Find good multipliers for the products, by letting each symbol be a short vector.

That is the semidefinite relaxation at a low rank (Burer and Monteiro), solved by an augmented
Lagrangian with L-BFGS. No bound rests on it, so it works in single precision.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_fov._core.compiled import compiled
from pyomo_fov._core.lanes import filled, load, store, total

MEMORY = 3
ROWS_AT_ONCE = 4
f32 = np.float32


@compiled
def _forward(rows: Any, widths: Any, nodes: Any) -> None:
    """Evaluate the rows, four at a time, into the nodes after the symbols."""
    size = rows.shape[1]
    for i in range(0, len(rows), 4):
        a = b = c = d = filled(0.0)
        for j in range(widths[i // 4]):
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
    for i in range(0, len(rows), 4):
        a, b = load(pulls, size + i), load(pulls, size + i + 1)
        c, d = load(pulls, size + i + 2), load(pulls, size + i + 3)
        for j in range(widths[i // 4]):
            pull = load(pulls, j) + rows[i, j] * a + rows[i + 1, j] * b
            store(pulls, j, pull + rows[i + 2, j] * c + rows[i + 3, j] * d)


@compiled
def _evaluate(problem: Any, multipliers: Any, nodes: Any, pulls: Any, updated: Any) -> Any:
    """Return the augmented Lagrangian and the plain one. Fill in its gradient and multipliers."""
    rows, widths, places, factors, penalties = problem
    _forward(rows, widths, nodes)
    for i in range(len(pulls)):
        store(pulls, i, filled(0.0))
    one, augmented, plain = load(nodes, 0), 0.0, 0.0
    for j in range(len(places)):
        p, q, r, s = places[j, 0], places[j, 1], places[j, 2], places[j, 3]
        left = factors[j, 0] * one + factors[j, 1] * load(nodes, p) + factors[j, 2] * load(nodes, q)
        right = factors[j, 3] * one + factors[j, 4] * load(nodes, r) + factors[j, 5] * load(nodes, s)
        product, before = total(left * right), multipliers[j]
        updated[j] = after = max(before - penalties[j] * product, f32(0))
        if after > 0:
            augmented += (before + after) * product / 2
            plain += after * product
            store(pulls, p, load(pulls, p) + after * factors[j, 1] * right)
            store(pulls, q, load(pulls, q) + after * factors[j, 2] * right)
            store(pulls, r, load(pulls, r) + after * factors[j, 4] * left)
            store(pulls, s, load(pulls, s) + after * factors[j, 5] * left)
        elif before > 0:
            augmented += before * before / (2 * penalties[j])
    _backward(rows, widths, pulls)
    store(pulls, 0, filled(0.0))
    return augmented, plain


@compiled
def _dot(a: Any, b: Any, size: int) -> Any:
    sums = filled(0.0)
    for i in range(size):
        sums = sums + load(a, i) * load(b, i)
    return total(sums)


@compiled
def _combine(out: Any, a: Any, factor: Any, b: Any, size: int) -> None:
    for i in range(size):
        store(out, i, load(a, i) + factor * load(b, i))


@compiled
def climb(
    problem: Any, scales: Any, multipliers: Any, nodes: Any, work: Any, state: Any, rounds: int, steps: int
) -> Any:
    """Take `steps` steps between updates of the multipliers. Return the Lagrangian and the work."""
    size, updated, count, plain = len(scales), multipliers.copy(), 0, 0.0
    pulls, old, way, base = work[0], work[1], work[2], work[3]
    moves, turns, curvatures = work[4 : 4 + MEMORY], work[4 + MEMORY :], state[2:]
    shares = np.empty(MEMORY, f32)
    for _ in range(rounds):
        value, plain = _evaluate(problem, multipliers, nodes, pulls, updated)
        count += 1
        for _ in range(steps):
            known = int(state[0])
            _combine(way, pulls, 0.0, pulls, size)
            for i in range(known - 1, max(known - MEMORY, 0) - 1, -1):
                at = i % MEMORY
                shares[at] = _dot(moves[at], way, size) / curvatures[at]
                _combine(way, way, -shares[at], turns[at], size)
            for i in range(size):
                store(way, i, state[1] * scales[i] * load(way, i))
            for i in range(max(known - MEMORY, 0), known):
                at = i % MEMORY
                back = _dot(turns[at], way, size) / curvatures[at]
                _combine(way, way, shares[at] - back, moves[at], size)
            _combine(base, nodes, 0.0, nodes, size)
            _combine(old, pulls, 0.0, pulls, size)
            slope, length, before = _dot(pulls, way, size), 1.0, value
            for _ in range(12):
                _combine(nodes, base, length, way, size)
                value, plain = _evaluate(problem, multipliers, nodes, pulls, updated)
                count += 1
                if value >= before + 1e-4 * length * slope - 3e-6 * abs(before):
                    break
                length *= 0.3
            _combine(base, nodes, -1.0, base, size)
            _combine(old, old, -1.0, pulls, size)
            curvature = _dot(base, old, size)
            if curvature > 1e-20:
                at, squares = known % MEMORY, filled(0.0)
                for i in range(size):
                    squares = squares + scales[i] * load(old, i) * load(old, i)
                _combine(moves[at], base, 0.0, base, size)
                _combine(turns[at], old, 0.0, old, size)
                state[0], state[1], curvatures[at] = known + 1, curvature / total(squares), curvature
        for j in range(len(updated)):
            multipliers[j] = updated[j]
    return plain, count
