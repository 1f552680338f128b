"""Write PEPit's constraints as a few sparse CVXPY constraints.

PEPit's own translation keeps a dense matrix for each constraint, which takes 5 GB at K = 40.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import cvxpy
import numpy as np
from PEPit import Expression, Function, Point
from scipy import sparse


class SemidefiniteProgram:
    """Maximise `residual` with `start` at most 1, over the functions of PEPit's last problem.

    The unknowns are the inner products of all points, and then the functions' values.
    """

    def __init__(self, start: Expression, residual: Expression) -> None:
        self._size, self._objective = Point.counter, _rows([residual])
        kinds = [("inequality", _rows([start]))]
        for function in filter(Function.get_is_leaf, Function.list_of_functions):
            function.set_class_constraints()
            for kind in ("equality", "inequality"):
                listed = function.list_of_class_constraints
                if rows := [c.expression for c in listed if c.equality_or_inequality == kind]:
                    kinds.append((kind, _rows(rows)))
            for matrix in function.list_of_class_psd:
                kinds.append(("matrix", -_rows(matrix.matrix_of_expressions.ravel())))
        self._rows = sparse.vstack([rows for _, rows in kinds])

        gram = cvxpy.Variable((self._size, self._size), symmetric=True)
        values = cvxpy.Variable(Expression.counter)
        self._unknowns = cvxpy.hstack([cvxpy.vec(gram, order="C"), values])
        sides = [(kind, rows @ self._unknowns) for kind, rows in kinds]
        self._limits = [sides[0][1] <= 1, *(_constraint(*side) for side in sides[1:])]
        # Primal and dual points are never multiplied, so each kind has a block of its own.
        used = abs(self._rows).sum(axis=0) + abs(self._objective).sum(axis=0)
        count, labels = sparse.csgraph.connected_components(self._square(used) > 0)
        blocks = [np.flatnonzero(labels == label) for label in range(count)]
        self.entries = sum(len(block) ** 2 for block in blocks)
        self.problem = cvxpy.Problem(
            cvxpy.Maximize(self._objective @ self._unknowns),
            self._limits + [gram[block][:, block] >> 0 for block in blocks],
        )

    def bound(self) -> tuple[float, float]:
        """Return the dual value, and an estimate of what its infeasibility may hide."""
        duals = np.concatenate([np.ravel(limit.dual_value) for limit in self._limits])
        slope = self._objective.toarray()[0] - duals @ self._rows
        point, square = self._unknowns.value, self._square(slope)
        rises, directions = np.linalg.eigh((square + square.T) / 2)
        weights = np.einsum("ji,jk,ki->i", directions, self._square(point), directions)
        hidden = np.maximum(rises, 0) @ np.abs(weights)
        hidden += np.abs(slope * point)[self._size**2 :].sum()
        return float(duals[0]), float(hidden + abs(duals[0] - self.problem.value))

    def _square(self, unknowns: Any) -> Any:
        return unknowns[: self._size**2].reshape(self._size, self._size)


def _constraint(kind: str, side: Any) -> Any:
    if kind == "matrix":
        return cvxpy.reshape(side, (math.isqrt(side.size),) * 2, order="C") << 0
    return side == 0 if kind == "equality" else side <= 0


def _rows(expressions: Iterable[Expression]) -> Any:
    rows = [each.decomposition_dict for each in expressions]
    weights, *places = zip(
        *((weight, i, _column(key)) for i, row in enumerate(rows) for key, weight in row.items()),
        strict=True,
    )
    shape = len(rows), Point.counter**2 + Expression.counter
    return sparse.csr_array((weights, tuple(places)), shape)


def _column(key: Any) -> int:
    """A key is two points, for their inner product, or a function value."""
    if isinstance(key, tuple):
        return int(key[0].counter * Point.counter + key[1].counter)
    return int(Point.counter**2 + key.counter)
