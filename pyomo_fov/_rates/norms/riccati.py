"""Propose a norm in which a feedback loop contracts. Nothing here is trusted: see `inequality`.

With the units' scales fixed, the norms that give a factor are the solutions of a Riccati
inequality. They form an interval, and its geometric midpoint is the one with room on both sides.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._rates.norms.feedback import Feedback

SLOWEST = 1e-6  # a step that gains less than this per iteration counts as not contracting
NONEXPANSIVE = 1 + 1e-8  # exactly 1 would leave no room for rounding
_FASTEST = 0.98
_MOST_DOUBLINGS = 48
_LESS_PADDING = 1e-7  # more would swamp the directions that have little weight
_ROOM = 0.02  # the share of the gain per iteration that is given up for a well-shaped norm
_PADDINGS = 0.3 ** np.arange(2, 24)
_OUTPUT_WEIGHTS = 0.3 * 0.55 ** np.arange(10)


@dataclass(frozen=True, eq=False)
class _CentredLoop:
    """A centred loop in which `|q| <= |y|`. Further rows of `y` are outputs to keep small."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, feedback: Feedback, scales: Array) -> _CentredLoop:
        A, B, C, D = feedback.centred
        return cls(A, B / scales, scales[:, None] * C, scales[:, None] * D / scales)

    def watching(self, outputs: Array) -> _CentredLoop:
        rows = np.vstack([np.hstack([self.C, self.D]), outputs])
        return _CentredLoop(self.A, self.B, rows[:, : len(self.A)], rows[:, len(self.A) :])

    def pushed(self, inputs: Array) -> _CentredLoop:
        """Add columns for further inputs. They have rows for the state and the first outputs."""
        n = len(self.A)
        through = np.pad(inputs[n:], ((0, n + len(self.C) - len(inputs)), (0, 0)))
        return _CentredLoop(
            self.A, np.hstack([self.B, inputs[:n]]), self.C, np.hstack([self.D, through])
        )

    def extremes(
        self, factor: float, deadline: Deadline, padding: float = 0.0
    ) -> tuple[Array, Array] | None:
        """Return the least solution and the inverse of the greatest, by the doubling algorithm."""
        A = self.A / factor
        B = self.B / factor
        C = self.C
        D = self.D
        identity = np.eye(len(self.A))
        try:
            inner = np.linalg.inv(np.linalg.cholesky(np.eye(D.shape[1]) - D.T @ D))
            into = B @ inner.T
            out = inner @ D.T @ C
            A = A + into @ out
            G = into @ into.T + _LESS_PADDING * padding * identity
            H = C.T @ C + out.T @ out + padding * identity
            for _ in range(_MOST_DOUBLINGS):
                size = np.abs(A).max()
                if size < 1e-9:
                    return H, G
                if not size < 1e100 or deadline.passed:
                    return None
                root = np.linalg.cholesky(G + np.diag(1e-13 * G.diagonal() + 1e-200))
                pulled = root.T @ H
                slack = np.linalg.cholesky(identity - pulled @ root)
                half = linalg.solve_triangular(slack, root.T, lower=True, check_finite=False)
                forward = half @ A.T
                backward = half @ (H @ A)
                G = G + forward.T @ forward
                H = H + A.T @ H @ A + backward.T @ backward
                A = A @ A + forward.T @ backward
        except np.linalg.LinAlgError:
            pass
        return None


def fastest_factor(
    loop_at: Callable[[float], Feedback],
    scales: Array,
    slowest: float,
    deadline: Deadline,
    room: float = _ROOM,
) -> float | None:
    """Return about the least factor that some norm gives, if it gains `slowest` per iteration.

    It is known to within `room`, and that share of its gain is then given up.
    """

    def works(gain: float) -> bool:
        return has_norm(loop_at(1 - gain), scales, 1 - gain, deadline)

    if not (slowest < _FASTEST and works(slowest)):
        return None
    good = slowest
    bad = _FASTEST
    while bad > (1 + room) * good and not deadline.passed:
        middle = (good * bad) ** 0.5
        if works(middle):
            good = middle
        else:
            bad = middle
    return 1 - (1 - room) * good


def has_norm(feedback: Feedback, scales: Array, factor: float, deadline: Deadline) -> bool:
    return _CentredLoop.of(feedback, scales).extremes(factor, deadline) is not None


def propose_norm(
    feedback: Feedback,
    scales: Array,
    factor: float,
    outputs: Array,
    inputs: Array,
    deadline: Deadline,
) -> Array | None:
    """Return an `L` such that `|L e|` should shrink by the factor.

    It should also bound `outputs @ e` well, and be small for the columns of `inputs`.
    """
    system = _CentredLoop.of(feedback, scales)
    extremes = system.extremes(factor, deadline)
    if extremes is None:
        return None
    first = _midpoint(*extremes)
    back = np.linalg.inv(first)
    A = first @ system.A @ back
    B = first @ system.B
    C = system.C @ back
    D = system.D

    # A part of the state that hardly feeds back gets hardly any weight, although the residual may
    # read it. Charging for its *change* mends that, and costs a slow direction next to nothing.
    # A part that the units hardly reach gets too much weight, and that is mended in the same way.
    output_size, input_size = _sizes(outputs, inputs, *extremes)
    changes = outputs @ back @ np.hstack([A - np.eye(len(A)), B]) / (output_size or np.inf)
    pushes = np.vstack([A - np.eye(len(A)), C]) @ first @ inputs / (input_size or np.inf)
    padding = 1e-2 * _ROOM * abs(1 - factor)
    shaped = _CentredLoop(A, B, C, D)
    root = np.eye(len(A))
    for extend, extra in ((_CentredLoop.watching, changes), (_CentredLoop.pushed, pushes)):
        for weight in _OUTPUT_WEIGHTS:
            extremes = extend(shaped, weight * extra).extremes(factor, deadline, padding)
            if extremes is not None:
                # The largest weight that works would leave no room for what comes next.
                shaped = extend(shaped, 0.8 * weight * extra)
                root = _midpoint(*extremes)
                break
    return root @ first / factor


def propose_least_norm(
    feedback: Feedback, scales: Array, factor: float, outputs: Array, deadline: Deadline
) -> Array | None:
    """As `propose_norm`, but as small as can be, for a loop whose coordinates are already good."""
    system = _CentredLoop.of(feedback, scales)
    n = feedback.states
    changes = outputs @ np.hstack([system.A - np.eye(n), system.B]) / np.linalg.norm(outputs, 2)
    for weight in _OUTPUT_WEIGHTS[::2]:
        extremes = system.watching(weight * changes).extremes(
            factor, deadline, _ROOM * (1 - factor)
        )
        if extremes is not None:
            return np.linalg.cholesky(extremes[0]).T / factor
    return None


def propose_round_norm(
    feedback: Feedback, scales: Array, factor: float, deadline: Deadline
) -> Array | None:
    """As `propose_norm`, but as near to a multiple of the Euclidean norm as the factor allows."""
    system = _CentredLoop.of(feedback, scales)
    for padding in _PADDINGS * np.linalg.norm(system.C, 2) ** 2:
        extremes = system.extremes(factor, deadline, padding)
        if extremes is not None:
            return np.linalg.cholesky(extremes[0]).T / factor
    return None


def _sizes(
    outputs: Array, inputs: Array, least: Array, inverse_of_greatest: Array
) -> tuple[float, float]:
    """Measure the outputs and the inputs against the units, and against each other."""
    output_size = _largest(outputs @ inverse_of_greatest @ outputs.T)
    input_size = _largest(inputs.T @ least @ inputs)
    direct = float(np.linalg.norm(np.nan_to_num(outputs @ inputs), 2))
    if not 0 < output_size * input_size < np.inf:
        return direct**0.5, direct**0.5
    stretch = max(direct / (output_size * input_size), 1.0) ** 0.5
    return stretch * output_size, stretch * input_size


def _largest(gram: Array) -> float:
    if not np.isfinite(gram).all():
        return np.inf
    return float(linalg.eigvalsh(gram).max(initial=0.0)) ** 0.5


def _midpoint(least: Array, inverse_of_greatest: Array) -> Array:
    """Return a root of the geometric mean of the two extreme solutions."""
    roots = []
    for matrix in (least, inverse_of_greatest):
        values, vectors = np.linalg.eigh(matrix)
        floor = 1e-14 * values[-1] if values[-1] > 0 else 1.0
        roots.append(vectors * np.sqrt(np.maximum(values, floor)))
    left, values, _ = np.linalg.svd(roots[0].T @ roots[1])
    return (roots[0] @ left / np.sqrt(values)).T
