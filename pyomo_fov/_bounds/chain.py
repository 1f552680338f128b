"""Bound a quadratic objective along a chain of linear steps, under quadratic constraints.

Add each constraint to the objective with a multiplier. If the sum is concave in every free
variable, its maximum is a bound, and dynamic programming finds it one link at a time. Any
multipliers are valid, so the search for good ones need not be accurate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pyomo_fov._bounds.squares import Form
from pyomo_fov._core.arrays import EPSILON, Array, Indices
from pyomo_fov._graph.linear import Linear


@dataclass(frozen=True, eq=False)
class Link:
    """Linear functions of what the link before hands on, and of `free` further variables.

    Attributes:
        handed_on: Its first entry is the constant 1. The first link gets that alone.
        left, right: Each row of one times that of the other is never negative.
        magnitudes: Of all the variables.
        kinds: For each constraint, a number that groups it with others like it.
    """

    free: int
    handed_on: Linear
    left: Linear
    right: Linear
    magnitudes: Array
    kinds: Indices

    @property
    def given(self) -> int:
        return len(self.magnitudes) - self.free

    def weighted(self, multipliers: Array) -> Array:
        half = (self.left.matrix.T * (multipliers / 2)) @ self.right.matrix
        return half + half.T


@dataclass(frozen=True, eq=False)
class _Step:
    """A link's part of the sum is `given' value given - |root (free - gain given)|^2`."""

    value: Array
    gain: Array
    root: Array


class Chain:
    """Maximises `last' objective last`, where `last` is what the last link hands on."""

    def __init__(self, links: Sequence[Link], objective: Array) -> None:
        self._links, self._objective = links, objective
        self._ends = np.cumsum([len(link.kinds) for link in links])

    def first_multipliers(self, weights: Array, margin: float) -> Array | None:
        """Weigh each kind of constraint, and scale each link's multipliers until it is concave."""
        value, found = self._objective, []
        for link in reversed(self._links):
            n, step, shape = link.given, link.handed_on.matrix, weights[link.kinds]
            own, unit = step.T @ value @ step, link.weighted(shape)
            root, failed = (
                lapack.dpotrf(-unit[n:, n:], lower=True) if link.free else (unit[:0, :0], 0)
            )
            if failed or not np.isfinite(own).all():
                return None
            back = np.linalg.inv(root)
            needed = np.linalg.eigvalsh(back @ own[n:, n:] @ back.T).max(initial=0.0)
            needed = margin * max(needed, 1e-12 * np.abs(own).max(), 1e-200)
            found.append(needed * shape)
            if (solved := _solved(link, own + needed * unit)) is None:
                return None
            value = solved.value
        return np.concatenate(found[::-1])

    def value(self, multipliers: Array) -> float:
        """Return the bound, rounding aside."""
        steps = self._backward(multipliers)
        return np.inf if steps is None else float(np.fmin(steps[0].value[0, 0], np.inf))

    def proved(self, multipliers: Array) -> float:
        """Return the bound, with all rounding charged at the variables' magnitudes."""
        steps = self._backward(multipliers)
        if steps is None or (multipliers < 0).any():
            return np.inf
        slack, afters = 0.0, [*(step.value for step in steps[1:]), self._objective]
        rows = zip(self._links, self._split(multipliers), steps, afters, strict=True)
        for link, own, step, after in rows:
            before = np.pad(step.value, (0, link.free))
            square = Linear.exact(step.root @ np.c_[-step.gain, np.eye(link.free)])
            rest = Form.sum(
                [
                    (1, Form.product(link.handed_on, link.handed_on.mapped(after))),
                    (1, Form.product(link.left.scaled(np.multiply, own[:, None]), link.right)),
                    (-1, Form(before, np.zeros_like(before))),
                    (1, Form.square(square)),
                ]
            )
            slack += float(link.magnitudes @ (np.abs(rest.matrix) + rest.error) @ link.magnitudes)
        value = float(steps[0].value[0, 0])
        return float(np.fmin(value + 2 * EPSILON * abs(value) + 1.001 * slack + 1e-280, np.inf))

    def written_out(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """Return both sides of each constraint, and the objective, in all the free variables.

        They come after the constant 1, in coordinates where these multipliers' sum is a sphere.
        """
        steps = self._backward(multipliers)
        assert steps is not None
        count = sum(link.free for link in self._links)
        radius = (abs(steps[0].value[0, 0]) / max(count, 1)) ** 0.5
        handed, first, lefts, rights = np.eye(1, 1 + count), 1, [], []
        for link, step in zip(self._links, steps, strict=True):
            free = step.gain @ handed
            free[:, first : first + link.free] = radius * np.linalg.inv(step.root)
            variables, first = np.vstack([handed, free]), first + link.free
            lefts.append(link.left.matrix @ variables)
            rights.append(link.right.matrix @ variables)
            handed = link.handed_on.matrix @ variables
        return np.vstack(lefts), np.vstack(rights), handed.T @ self._objective @ handed

    def _split(self, multipliers: Array) -> list[Array]:
        return np.split(multipliers, self._ends[:-1])

    def _backward(self, multipliers: Array) -> list[_Step] | None:
        value, steps = self._objective, []
        for link, own in zip(self._links[::-1], self._split(multipliers)[::-1], strict=True):
            handed = link.handed_on.matrix
            if (step := _solved(link, handed.T @ (value @ handed) + link.weighted(own))) is None:
                return None
            value = step.value
            steps.append(step)
        return steps[::-1]


def _solved(link: Link, form: Array) -> _Step | None:
    """Maximise over the free variables, if the form is concave in them."""
    n = link.given
    if not link.free:
        return _Step(form, form[:0], form[:0, :0])
    root, failed = lapack.dpotrf(-form[n:, n:])
    if failed:
        return None
    back = lapack.dtrtri(root)[0]
    half = back.T @ form[n:, :n]
    return _Step(form[:n, :n] + half.T @ half, back @ half, root)
