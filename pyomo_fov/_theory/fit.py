"""Express one linear map of a stage's signals through another, whose values are bounded."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_fov._core.arrays import EPSILON, Array

PAD = 1 + 1e-8  # for the rounding in norms and inverses
_NEGLIGIBLE = 1e-9  # relative size of a singular value or a misfit
_ABOVE_ROUNDING = 1e6


class BoxNorm:
    """Bounds `|matrix @ v|`, given a row of bounds on the entries of `v`."""

    def __init__(self, matrix: Array) -> None:
        gram = matrix.T @ matrix
        self._gram, self._largest = np.abs(gram), np.linalg.eigvalsh(gram)[-1]

    def __call__(self, bounds: Array) -> Array:
        by_entries = (bounds @ self._gram * bounds).sum(axis=-1)
        return PAD * np.sqrt(np.fmin(by_entries, self._largest * (bounds**2).sum(axis=-1)))


class Source:
    """A map that others are fitted to, balanced so that the signals' units do not matter."""

    def __init__(self, matrix: Array, error: Array) -> None:
        self.matrix = matrix
        # A column that is only rounding must not be blown up to count like the others.
        self.columns = (np.abs(matrix) + _ABOVE_ROUNDING * error).max(axis=0)
        self._weights = _reciprocal(self.columns)
        self._rows = _reciprocal(np.abs(matrix * self._weights).max(axis=1))
        balanced = self._rows[:, None] * matrix * self._weights
        self._inverse = np.linalg.pinv(balanced, _NEGLIGIBLE)

    def coefficients(self, target: Array) -> Array:
        return target * self._weights @ self._inverse * self._rows

    def size_of(self, target: Array) -> float:
        return float(np.abs(target * self._weights).max(initial=0.0))


class Fit:
    """`target = matrix @ source`, up to a misfit; `blur` is how far `target` itself may be off.

    Whatever does not fit is charged at the signals' full size, so a poor fit is weak but valid.
    """

    def __init__(self, target: Array, source: Source, blur: Array | float = 0.0) -> None:
        self.matrix = source.coefficients(target)
        terms = np.abs(target) + np.abs(self.matrix) @ np.abs(source.matrix)
        misfit = np.abs(target - self.matrix @ source.matrix)
        self.is_exact = bool((misfit <= _NEGLIGIBLE * source.size_of(terms) * source.columns).all())
        self._misfit = misfit + blur + (len(source.matrix) + 2) * EPSILON * terms

    def error(self, magnitudes: Array, rounding: Array) -> Array:
        """Bound each entry of the misfit, given the signals' sizes and the source's rounding."""
        return self._misfit @ magnitudes + np.abs(self.matrix) @ rounding

    def entries(self, bounds: Array, magnitudes: Array, rounding: Array) -> Array:
        """Bound the target's entries, for each row of bounds on the source's."""
        return PAD * bounds @ np.abs(self.matrix).T + self.error(magnitudes, rounding)

    def norms(self, bounds: Array, magnitudes: Array, rounding: Array) -> Array:
        """Bound the target's Euclidean norm, for each row of bounds on the source's entries."""
        return self._norm(bounds) + np.linalg.norm(self.error(magnitudes, rounding))

    @cached_property
    def _norm(self) -> BoxNorm:
        return BoxNorm(self.matrix)


def _reciprocal(scales: Array) -> Array:
    return np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0)
