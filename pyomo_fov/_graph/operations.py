"""The building blocks of a step function. Each works on plain arrays and on traced vectors."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from pyomo_fov._core.arrays import EPSILON, Array, Mask, as_array, as_matrix, as_number, as_vector
from pyomo_fov._core.errors import NonlinearError, ProblemError
from pyomo_fov._graph.expression import Expression, concatenate, find_tape, is_traced
from pyomo_fov._graph.piecewise import Piecewise

Vector: TypeAlias = Any  # a plain array, or its traced stand-in

_SMALLEST_RECIPROCAL_CONDITION = 1e-14


def stack(*parts: Any) -> Vector:
    """Join vectors and numbers end to end: `stack(a, b)` or `stack([a, b])`."""
    if len(parts) == 1 and isinstance(parts[0], list | tuple):
        parts = tuple(parts[0])
    if not parts:
        raise ProblemError("stack needs at least one vector")
    if tape := find_tape(*parts):
        return concatenate(tape, parts)
    return np.concatenate([np.atleast_1d(np.asarray(part, dtype=float)) for part in parts])


def relu(v: Vector) -> Vector:
    """Return `max(v, 0)`, entry by entry."""
    return clip(v, 0.0, None)


def clip(v: Vector, lower: Any = None, upper: Any = None) -> Vector:
    """Return `min(max(v, lower), upper)`. A limit may be missing, infinite or depend on `x`."""
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    tape = find_tape(v, lower, upper)
    if tape is None:
        return np.minimum(np.maximum(np.asarray(v, dtype=float), lower), upper)
    parts = tape.lift(v), tape.lift(lower, "clip's lower"), tape.lift(upper, "clip's upper")
    size = max(part.size for part in parts)
    if not parts[0].size:
        return parts[0].copy()
    if any(part.size not in (1, size) for part in parts):
        sizes = ", ".join(str(part.size) for part in parts)
        raise ProblemError(f"clip got a vector and limits of {sizes} entries")
    clipped = _traced_clip(*(part[np.arange(size) % part.size] for part in parts))
    return clipped[0] if all(part.scalar for part in parts) else clipped


def soft_threshold(v: Vector, threshold: Any) -> Vector:
    """Move each entry towards zero by `threshold`, and stop at zero: the prox of the 1-norm."""
    if is_traced(threshold):
        raise NonlinearError(
            "soft_threshold needs a constant threshold; for one that varies use v - clip(v, -t, t)"
        )
    threshold = as_vector(threshold, "soft_threshold's threshold", _length(v))
    if (threshold < 0).any():
        raise ProblemError("soft_threshold's threshold must not be negative")
    return _apply(Piecewise.soft_threshold(threshold), v)


def piecewise_linear(
    v: Vector, breakpoints: Any, values: Any, left_slope: float = 0.0, right_slope: float = 0.0
) -> Vector:
    """Apply the nondecreasing function through `(breakpoints[i], values[i])` to each entry.

    It continues with `left_slope` before the first breakpoint and `right_slope` after the last.
    For a different function on each entry, give one row of breakpoints and values for each.
    """
    points = np.atleast_2d(as_array(breakpoints, "piecewise_linear's breakpoints")).T
    heights = np.atleast_2d(as_array(values, "piecewise_linear's values")).T
    size = _length(v)
    if points.shape != heights.shape or points.shape[1:] not in ((1,), (size,)) or not points.size:
        raise ProblemError(
            "piecewise_linear needs as many values as breakpoints, in one row or one for each entry"
        )
    run, rise = np.diff(points, axis=0), np.diff(heights, axis=0)
    if (run < 0).any() or (rise[run == 0] != 0).any():
        raise ProblemError("piecewise_linear's breakpoints must increase")
    if (rise < 0).any():
        raise ProblemError("piecewise_linear's values must not decrease")
    left = as_number(left_slope, "piecewise_linear's left_slope")
    right = as_number(right_slope, "piecewise_linear's right_slope")
    inner = rise / np.where(run > 0, run, 1)
    slopes = np.pad(inner, ((1, 1), (0, 0)), constant_values=((left, right), (0, 0)))
    function = Piecewise.through(points, heights, slopes)
    return _apply(function[np.arange(size) % len(function)], v)


def solve(M: Any, rhs: Vector) -> Vector:
    """Return the `w` with `M @ w = rhs`, for a constant invertible matrix: an implicit step."""
    if is_traced(M):
        raise NonlinearError("solve needs a constant matrix, not one that depends on the state")
    size = _length(rhs)
    matrix = as_matrix(M, "solve's matrix", size, size)
    inverse = _invert(matrix)
    tape = find_tape(rhs)
    if tape is None:
        return _refined(matrix, inverse, np.atleast_1d(np.asarray(rhs, dtype=float)))
    rhs = tape.lift(rhs)
    solution = _refined(matrix, inverse, rhs.matrix)
    defect = np.abs(matrix @ solution - rhs.matrix)
    defect += (size + 1) * EPSILON * np.abs(matrix) @ np.abs(solution)
    # The factor 2 allows for the error of the inverse itself.
    return Expression(tape, solution, 2 * np.abs(inverse) @ (defect + rhs.error))


def _invert(matrix: Array) -> Array:
    # Equilibrate first: rows or columns in very different units do not make a matrix singular.
    rows, columns, *_, zero_line = linalg.lapack.dgeequb(matrix)
    if not zero_line:
        scaled = rows[:, None] * matrix * columns
        factors, pivots, zero_pivot = linalg.lapack.dgetrf(scaled)
        condition, _ = linalg.lapack.dgecon(factors, np.abs(scaled).sum(axis=0).max())
        if not zero_pivot and condition > _SMALLEST_RECIPROCAL_CONDITION:
            return columns[:, None] * linalg.lapack.dgetri(factors, pivots)[0] * rows
    raise ProblemError("solve's matrix is singular, or too close to singular to invert")


def _refined(matrix: Array, inverse: Array, rhs: Array) -> Array:
    solution = inverse @ rhs
    return solution + inverse @ (rhs - matrix @ solution)


def _length(v: Vector) -> int:
    tape = find_tape(v)
    return tape.lift(v).size if tape else len(np.atleast_1d(v))


def _apply(function: Piecewise, v: Vector) -> Vector:
    if tape := find_tape(v):
        argument = tape.lift(v)
        if not argument.size:
            return argument.copy()
        output = tape.apply(function, argument)
        return output[0] if argument.scalar else output
    plain = np.asarray(v, dtype=float)
    return function(np.atleast_1d(plain)).reshape(plain.shape)


def _traced_clip(v: Expression, lower: Expression, upper: Expression) -> Expression:
    """Clip with as few units as the limits allow.

    Where the two limits move together, or one is infinite, that is one unit around a moving
    centre. Elsewhere the upper limit takes a second unit.
    """
    low, high = lower.matrix[:, 0], upper.matrix[:, 0]
    if (low == np.inf).any() or (high == -np.inf).any():
        raise ProblemError("clip's lower limit is +inf or its upper limit is -inf")
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    low_motion, high_motion = _motion(lower, has_low), _motion(upper, has_high)
    mismatch = high_motion - low_motion
    apart = has_low & has_high & mismatch.matrix.any(axis=1)
    crossed = ~apart & (low > high)
    if crossed.any():
        raise ProblemError(f"clip's lower limit is above its upper in entry {crossed.argmax()}")

    centre = _choose(has_low, low_motion, high_motion)
    # One centre stands for both limits, so it carries the rounding of both.
    centre = Expression(v.tape, centre.matrix, centre.error + mismatch.error)
    clipped = centre + _clip_to_constants(v - centre, low, np.where(apart, np.inf, high))
    if apart.any():
        no_floor, ceiling = np.full(len(low), -np.inf), np.where(apart, high, np.inf)
        clipped = high_motion + _clip_to_constants(clipped - high_motion, no_floor, ceiling)
    return clipped


def _motion(limit: Expression, finite: Mask) -> Expression:
    """Return a limit without its constant term, and zero where the limit is infinite."""
    matrix = np.where(finite[:, None], limit.matrix, 0.0)
    matrix[:, 0] = 0.0
    return Expression(limit.tape, matrix, np.where(finite[:, None], limit.error, 0.0))


def _clip_to_constants(v: Expression, low: Array, high: Array) -> Expression:
    pinned = low == high
    limited = (np.isfinite(low) | np.isfinite(high)) & ~pinned
    result = _choose(pinned, v.tape.lift(np.where(pinned, low, 0.0)), v)
    if not limited.any():
        return result
    units = v.tape.apply(Piecewise.clip(low[limited], high[limited]), v[limited])
    return _choose(limited, units[np.maximum(np.cumsum(limited) - 1, 0)], result)


def _choose(condition: Mask, if_true: Expression, if_false: Expression) -> Expression:
    both = concatenate(if_true.tape, (if_true, if_false))
    return both[np.arange(len(condition)) + np.where(condition, 0, len(condition))]
