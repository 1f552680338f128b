"""The limits of a predictive controller, as rows of its QP."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array, Mask, as_array
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._problems.checks import as_limit, as_limits


@dataclass(frozen=True, eq=False)
class StageLimits:
    """Each has a row for each stage, and is infinite where there is no limit."""

    lower: Array
    upper: Array

    @classmethod
    def checked(cls, horizon: int, size: int, notes: list[str], **pair: Any) -> StageLimits:
        """Read a lower and an upper limit, given in that order under their field names."""
        lower, upper = (
            _for_each_stage(value, field, (horizon, size), infinity, notes)
            for (field, value), infinity in zip(pair.items(), (-np.inf, np.inf), strict=True)
        )
        for t in np.flatnonzero((lower > upper).any(axis=1))[:1]:
            is_same = (lower == lower[0]).all() and (upper == upper[0]).all()
            fields = [field if is_same else f"{field}[{t}]" for field in pair]
            as_limits(size, notes, **dict(zip(fields, (lower[t], upper[t]), strict=True)))
        return cls(lower, upper)

    @property
    def limited(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def rows(self, name: str, of_z: Array, of_x: Array, first_stage: int = 0) -> Rows:
        """`of_z` and `of_x` give the value of each limited entry, stage by stage."""
        limited = self.limited
        names = staged_names(name, limited, first_stage)
        return Rows(of_z, of_x, self.lower[limited], self.upper[limited], names)


@dataclass(frozen=True, eq=False)
class Rows:
    """`lower <= of_z @ z + of_x @ x <= upper`. Missing last columns are zero."""

    of_z: Array
    of_x: Array
    lower: Array
    upper: Array
    names: list[str]


def staged_names(name: str, chosen: Mask, first_stage: int = 0) -> list[str]:
    return [f"{name}[{t + first_stage},{i}]" for t, i in np.argwhere(chosen)]


def _for_each_stage(
    value: Any, field: str, shape: tuple[int, int], infinity: float, notes: list[str]
) -> Array:
    given = as_array(_with_infinity(value, infinity), field, infinite=True)
    if shape[0] > 1 and given.shape in (shape, shape[:1] if shape[1] == 1 else shape):
        stages = [
            as_limit(row, f"{field}[{t}]", shape[1], infinity, notes) for t, row in enumerate(given)
        ]
        return np.array(stages)
    if given.ndim == 2 and 1 not in given.shape:
        raise ProblemError(
            f"{field} must be a vector, or have a row for each stage and so the shape {shape}, but "
            f"has shape {given.shape}"
        )
    return np.tile(as_limit(given, field, shape[1], infinity, notes), (shape[0], 1))


def _with_infinity(value: Any, infinity: float, depth: int = 2) -> Any:
    if isinstance(value, list | tuple) and depth:
        return [_with_infinity(entry, infinity, depth - 1) for entry in value]
    return infinity if value is None else value
