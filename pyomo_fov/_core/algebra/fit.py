"""Bound one linear map of a stage's signals by another, whose values are known to be small.

For any matrix `M`, `target = M @ source + (target - M @ source)`. Least squares chooses `M`, and
the second term is bounded from the signals' sizes. So no bound rests on the quality of the fit.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.margins import LENGTH_UNDERFLOW, PAD, sum_error

_NEGLIGIBLE = 1e-9  # relative size of a singular value or a misfit
_ABOVE_ROUNDING = 1e6  # an entry is scaled as if it were at least this many times its error
_NEGLIGIBLE_DIRECTION = 1e-11  # a singular value, relative to the largest


class BoxNorm:
    """Bounds the length of `matrix @ v`, given a row `b` of bounds on the entries of `v`.

    Its square is at most `b' |G| b` for the Gram matrix `G`, and at most `|b|^2` times the largest
    eigenvalue of `G`. The smaller counts.
    """

    def __init__(self, matrix: Array) -> None:
        gram = matrix.T @ matrix
        smaller = gram if len(gram) <= len(matrix) else matrix @ matrix.T
        self._gram = np.abs(gram)
        is_finite = np.isfinite(smaller).all()  # a source that is all but zero has huge factors
        self._largest = np.linalg.eigvalsh(smaller).max(initial=0.0) if is_finite else np.inf

    def __call__(self, bounds: Array) -> Array:
        by_entries = (bounds @ self._gram * bounds).sum(axis=-1)
        lengths = length(np.moveaxis(bounds, -1, 0))
        found = np.fmin(np.sqrt(by_entries), np.sqrt(self._largest) * lengths)
        # Squares can underflow in the Gram matrix as well as in the result.
        return PAD * found + LENGTH_UNDERFLOW * (1 + lengths)


class Source:
    """A map that others are fitted to, balanced so that the signals' units do not matter."""

    def __init__(self, matrix: Array, error: Array) -> None:
        self.matrix = matrix
        # A column that is only rounding must not be blown up to count like the others.
        sizes = np.abs(matrix) + _ABOVE_ROUNDING * error
        self.columns = sizes.max(axis=0)
        self._weights = _reciprocal(self.columns)
        self._rows = _reciprocal((sizes * self._weights).max(axis=1))
        self._balanced = self._rows[:, None] * matrix * self._weights

    def coefficients(self, target: Array) -> Array:
        """Return the `M` for which `M @ matrix` is nearest to the target."""
        return target * self._weights @ self._inverse * self._rows

    def size_of(self, target: Array) -> float:
        """Return the target's largest entry, in units of the columns' own sizes."""
        return float(np.abs(target * self._weights).max(initial=0.0))

    def row_space(self) -> tuple[Array, Array]:
        """Return independent rows that span the map's own, and a right inverse of them."""
        _, values, rows = np.linalg.svd(self._balanced, full_matrices=False)
        rows = rows[values > _NEGLIGIBLE_DIRECTION * values[0]]
        return rows * self.columns, (rows * self._weights).T

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self._balanced, _NEGLIGIBLE).astype(float, copy=False)


class Fit:
    """`target = matrix @ source`, up to a misfit; `error` is how far `target` itself may be off.

    Whatever does not fit is charged at the signals' full size, so a poor fit is weak but valid.
    """

    def __init__(self, target: Array, source: Source, error: Array | float = 0.0) -> None:
        self.matrix = source.coefficients(target)
        terms = np.abs(target) + np.abs(self.matrix) @ np.abs(source.matrix)
        misfit = np.abs(target - self.matrix @ source.matrix)
        self.is_exact = bool((misfit <= _NEGLIGIBLE * source.size_of(terms) * source.columns).all())
        self._misfit = misfit + error + sum_error(len(source.matrix)) * terms

    def error(self, magnitudes: Array, rounding: Array) -> Array:
        """Bound each entry of the misfit, given the signals' sizes and the source's rounding."""
        return PAD * (self._misfit @ magnitudes + np.abs(self.matrix) @ rounding)

    def entries(self, bounds: Array, magnitudes: Array, rounding: Array) -> Array:
        """Bound the target's entries, for each row of bounds on the source's."""
        return PAD * bounds @ np.abs(self.matrix).T + self.error(magnitudes, rounding)

    def norms(self, bounds: Array, magnitudes: Array, rounding: Array) -> Array:
        """Bound the target's Euclidean norm, for each row of bounds on the source's entries."""
        return self._norm(bounds) + float(length(self.error(magnitudes, rounding)))

    @cached_property
    def gains(self) -> Array:
        """How large each entry of the target can be, for a source of length 1."""
        return row_lengths(self.matrix)

    @cached_property
    def _norm(self) -> BoxNorm:
        return BoxNorm(self.matrix)


def length(columns: Array) -> Array:
    """Bound the Euclidean norm along the first axis."""
    return PAD * np.sqrt((columns * columns).sum(axis=0)) + LENGTH_UNDERFLOW


def row_lengths(matrix: Array) -> Array:
    """Bound the Euclidean norm of each row."""
    return length(matrix.T)


def _reciprocal(scales: Array) -> Array:
    return np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
