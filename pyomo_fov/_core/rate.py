"""What a user can state about how fast their own algorithm converges."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import as_array, as_matrix, as_number, as_vector
from pyomo_fov._core.errors import ProblemError


@dataclass(frozen=True, eq=False, kw_only=True)
class Rate:
    """The claim that `|T(a) - T(b)| <= factor * |a - b|` for all states `a`, `b` and every `x`.

    `T` is the step, which must be the same at every `k`. The claim is tested by simulation but
    not proved, so a certificate that needs it has the method `"user_rate"`.

    Args:
        metric: The positive definite `M` in `|s|**2 = s @ M @ s`, or its diagonal. The parts of
            a tuple state are laid end to end. The default is the Euclidean norm.
        factor: At most 1. The default says only that `T` is nonexpansive.
        averaged: An `a` between 0 and 1 with `T = (1 - a) I + a N` for a nonexpansive `N`.
        radius: With `averaged`: every start is at most this far from a fixed point, in the metric.
    """

    metric: Any = None
    factor: float = 1.0
    averaged: float | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.metric is not None:
            object.__setattr__(self, "metric", _checked_metric(self.metric))
        for name in ("factor", "averaged", "radius"):
            if name == "factor" or getattr(self, name) is not None:
                object.__setattr__(self, name, as_number(getattr(self, name), f"rate's {name}"))
        if self.factor > 1:
            raise ProblemError(f"rate's factor must be at most 1, not {self.factor}")
        if self.averaged is not None and not 0 < self.averaged < 1:
            raise ProblemError(f"rate's averaged must lie between 0 and 1, not {self.averaged}")
        if self.radius is not None and self.averaged is None:
            raise ProblemError("rate's radius is of use only together with averaged")


def _checked_metric(value: Any) -> Any:
    field = "rate's metric"
    metric = as_array(value, field)
    if metric.ndim < 2 or 1 in metric.shape:
        metric = np.diag(as_vector(metric, field))
    metric = as_matrix(metric, field, columns=len(metric))
    if not metric.size or np.abs(metric - metric.T).max() > 1e-12 * np.abs(metric).max():
        raise ProblemError(f"{field} must be a symmetric matrix")
    try:
        np.linalg.cholesky(metric)
    except np.linalg.LinAlgError:
        raise ProblemError(f"{field} must be positive definite") from None
    return metric
