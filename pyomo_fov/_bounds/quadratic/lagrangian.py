"""The bound that some multipliers for the products prove, whatever search they came from.

No product is negative on a run, so adding them with multipliers of at least 0 can only raise the
objective. If the sum is concave, its maximum over all values of the symbols is an upper bound. A
Cholesky factorisation proves that it is concave, and its last pivot gives that maximum.

Every error, in the forms or in the arithmetic here, is at most a multiple of `M²`. That is at most
the largest square that a symbol with a narrow range can have, plus the squares of the others. Those
are added to the quadratic before it is factorised, so their ranges play no part.

Without its objective, a concave sum is at least 0 only on an ellipsoid. That holds every run, and
so one factorisation bounds any number of linear objectives.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from pyomo_fov._bounds.quadratic.products import Products, Sides
from pyomo_fov._bounds.quadratic.relaxation import AffineRows, Objective
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.margins import PAD, UNDERFLOW, cholesky_error, rounding_error, sum_error

_ALWAYS_NEAR = 2.0  # as a symbol's reach
_NARROWEST_ROW = 1e-3  # of the widest, on the ellipsoid; its errors must not swamp the others'
_FOR_ROUNDING = 1e-3  # of the ellipsoid's size


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """A sum of products, as a symmetric matrix on `(1, symbols)`.

    Attributes:
        error: How far below its value the form may be, as a multiple of `M²`.
        of_constant: And how far besides, from the rounding of its constant.
    """

    matrix: Array
    error: float
    of_constant: float

    @classmethod
    def of(
        cls,
        products: Products,
        keys: Indices,
        multipliers: Array,
        objective: Objective | None = None,
    ) -> Lagrangian:
        rows = products.relaxation.rows
        is_active = multipliers > 0
        multipliers = multipliers[is_active]
        both = products.sides(keys[is_active])
        left, right = (side.matrix(products.relaxation.size + len(rows)) for side in both)
        matrix = in_symbols(left.T @ right.multiply(multipliers[:, None]), rows)
        rounding = _rounding(both, len(rows) + (len(objective.left) if objective else 0))
        error = float(multipliers @ product_errors(both, rows, rounding))
        if objective is not None:
            matrix += objective.left.terms.T @ objective.right.terms
            sides = [(side.sizes, side.radius) for side in (objective.left, objective.right)]
            error += _errors(*sides[0], *sides[1], rounding).sum()
        constants = np.prod([side.constants for side in both], axis=0) @ multipliers
        of_constant = sum_error(9 * len(multipliers), then=3) * constants
        return cls((matrix + matrix.T) / 2, error, of_constant)

    def plus(self, other: Lagrangian, share: float = 1.0, other_share: float = 1.0) -> Lagrangian:
        """Return a weighted sum, which has the same sum of the two objectives."""
        first = share * self.matrix
        second = other_share * other.matrix
        rounding = rounding_error(2) * (np.abs(first) + np.abs(second))
        of_constant = share * self.of_constant + other_share * other.of_constant + rounding[0, 0]
        rounding[0, 0] = 0.0
        error = share * self.error + other_share * other.error + rounding.sum()
        return Lagrangian(first + second, PAD * error, PAD * of_constant)

    def bound(self, reach: Array, spare: float) -> float:
        """Bound it on every run, or return infinity if it is not concave.

        Args:
            spare: How much the bound may rise for errors that are bounded by way of ranges.
        """
        (maximum,) = _maxima(self.matrix, self.matrix[:1], self.error, reach, spare)
        return float(np.nextafter(maximum + PAD * self.of_constant, np.inf))

    def bounds_of(self, rows: AffineRows, reach: Array) -> tuple[Array, Array]:
        """Bound some rows on the ellipsoid of a sum that has no objective.

        Return too for each row the factor on the multipliers that proves its bound.
        """
        root, failed = lapack.dpotrf(-self.matrix[1:, 1:], lower=True)
        if failed:
            return np.full(len(rows), np.inf), np.ones(len(rows))
        squares = _squares(root, np.vstack([self.matrix[0], rows.terms])[:, 1:])
        size = abs(self.matrix[0, 0] + squares[0]) + UNDERFLOW
        widths = np.sqrt(size * squares[1:]) + UNDERFLOW
        factors = np.maximum(widths, _NARROWEST_ROW * widths.max()) / (2 * size)

        # Each row, without its constant and over its factor, is the objective of one Lagrangian.
        slopes = rows.terms / factors[:, None]
        slopes[:, 0] = 0.0
        sizes = np.abs(slopes).sum(axis=1) + 2 * np.abs(self.matrix[0, 1:]).sum()
        error = self.error + np.max(rows.radius / factors + rounding_error(3) * sizes)
        firsts = self.matrix[0] + slopes / 2
        maxima = _maxima(self.matrix, firsts, error, reach, _FOR_ROUNDING * size)
        maxima = np.nextafter(maxima + PAD * self.of_constant, np.inf)
        bounds = np.nextafter(factors * maxima, np.inf) + rows.terms[:, 0]
        return np.fmin(np.nextafter(bounds, np.inf), np.inf), factors


def product_errors(sides: tuple[Sides, Sides], rows: AffineRows, rounding: float) -> Array:
    """Bound how far below zero each product can be as it is computed, as a multiple of `M²`."""
    size = rows.terms.shape[1]
    radii = np.append(np.zeros(size), rows.radius)
    sizes = np.append(np.ones(size), rows.sizes)
    left, right = (side.absolute().matrix(len(sizes)) for side in sides)
    return _errors(left @ sizes, left @ radii, right @ sizes, right @ radii, rounding) + UNDERFLOW


def _rounding(sides: tuple[Sides, Sides], rows: int) -> float:
    """Bound the relative error of each entry of the matrix but the constant's own.

    A constraint adds at most four terms to an entry of a node that it reads, from sides that were
    rounded eight times each. Two sums over the rows follow.
    """
    places = np.concatenate([side.places.ravel() for side in sides])
    readers = np.bincount(places, minlength=2)[1:].max()
    return sum_error(4 * readers + 2 * rows, then=31)


def in_symbols(pairs: sparse.sparray, rows: AffineRows) -> Array:
    """Turn a quadratic form in the nodes into one in `(1, symbols)`."""
    size = rows.terms.shape[1]
    pairs = sparse.csr_array(pairs)
    used = np.flatnonzero(np.diff(pairs.indptr)[size:])
    pairs = pairs[np.append(np.arange(size), size + used)]
    half = pairs[:, size:] @ rows.terms
    half += pairs[:, :size].toarray()
    return half[:size] + rows.terms[used].T @ half[size:]


def _errors(
    left: Array, left_radius: Array, right: Array, right_radius: Array, rounding: float
) -> Array:
    """`left` and `right` bound the sides' sizes, with their radii."""
    return left * right_radius + left_radius * right + rounding * left * right


def _maxima(matrix: Array, firsts: Array, error: float, reach: Array, spare: float) -> Array:
    """Bound the maximum of `v' matrix v + error M²`, over all `v = (1, symbols)` within reach.

    There is one for each of `firsts`, which takes the place of the first row and the first column.
    These come last in the factorisation, so all the matrices share the rest of it.
    """
    size = len(matrix)
    error = PAD * error + UNDERFLOW
    # The constant is replaced by one that keeps the last pivot positive, and put back below.
    diagonal = np.abs(matrix.diagonal()).sum() + size * error
    corner = 4 * (diagonal + np.abs(firsts).sum(axis=1).max())
    per_square = 2 * (cholesky_error(size) + rounding_error(4)) * (diagonal + corner)  # of `v'v`
    squares = np.square(reach)
    is_far = ~(squares * (error + size * per_square) <= spare) & ~(reach < _ALWAYS_NEAR)
    negated = -matrix[1:, 1:]
    far = np.flatnonzero(is_far[1:])
    negated[far, far] -= error + per_square
    root, failed = lapack.dpotrf(negated.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        return np.full(len(firsts), np.inf)
    gains = _squares(root, firsts[:, 1:])
    near = squares[~is_far]
    maxima = gains + firsts[:, 0] + PAD * (error * near.max() + per_square * near.sum())
    return np.where(gains < corner, np.fmin(maxima, np.inf), np.inf)


def _squares(root: Array, rows: Array) -> Array:
    """Return the squared length of each row after forward substitution."""
    return np.square(solve_triangular(root, rows.T, lower=True, check_finite=False)).sum(axis=0)
