"""Linear bands that hold a layer of units over the ranges of their arguments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_fov._core.arrays import Array, Mask
from pyomo_fov._core.piecewise import Piecewise


class Band(NamedTuple):
    """The output is within `error` of `slope * argument + offset`, rounding aside."""

    slope: Array
    offset: Array
    error: Array
    undecided: Mask


def chord_band(function: Piecewise, lower: Array, upper: Array) -> Band:
    """Return the piece of each decided unit, and a band along the chord for the others."""
    first, last = function.pieces(lower, upper)
    slope, offset = function.line(first)
    error, undecided = np.zeros_like(slope), first != last
    where = np.nonzero(undecided)
    if len(where[0]):
        points, values = function[where[0]].corners(lower[where], upper[where])
        slope[where] = chord = (values[-1] - values[0]) / (points[-1] - points[0])
        heights = values - chord * points
        top, bottom = heights.max(axis=0), heights.min(axis=0)
        offset[where], error[where] = (top + bottom) / 2, (top - bottom) / 2
    # A range that overflow has turned into NaN only looks decided.
    error[np.isnan(lower + upper)] = np.inf
    return Band(slope, offset, error, undecided)


def slope_range(function: Piecewise, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and the greatest slope between any two arguments in each range."""
    first, last = function.pieces(lower, upper)
    least = greatest = function.line(first)[0]
    for step in range(1, len(function.slopes)):
        slope = function.line(np.minimum(first + step, last))[0]
        least, greatest = np.minimum(least, slope), np.maximum(greatest, slope)
    return least, greatest
