"""The options of the likely K, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Array, as_array, as_number
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.sets import ROW_TOLERANCE, Polyhedron, inequalities


@dataclass(frozen=True, eq=False)
class Statistical:
    """What the user asks of the likely K."""

    risk: float
    confidence: float
    samples: Any

    @classmethod
    def checked(cls, risk: float, confidence: float, samples: Any) -> Statistical:
        values = {
            "risk": as_number(risk, "risk"),
            "confidence": as_number(confidence, "confidence"),
        }
        for name, value in values.items():
            if not 0 < value < 1:
                raise ProblemError(f"{name} must lie between 0 and 1, not {value}")
        if isinstance(samples, str) and samples != "uniform":
            raise ProblemError(
                f'samples must be a table of parameters or "uniform", not {samples!r}'
            )
        return cls(**values, samples=samples)

    def log(self, parameters: Polyhedron) -> tuple[Array | None, int]:
        """Return the logged parameters in the set as columns, and how many lie outside it."""
        given = parameters._log if self.samples is None else self.samples
        if given is None or isinstance(given, str):
            return None, 0
        rows = as_array(given, "samples")
        rows = rows[:, None] if rows.ndim == 1 and parameters.size == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != parameters.size:
            raise ProblemError(
                f"samples needs {parameters.size} entries in each row, but has shape {rows.shape}"
            )
        A, b = inequalities(parameters)
        slack = ROW_TOLERANCE / 2 * (np.abs(rows) @ np.abs(A).T + np.abs(b))
        inside = ((parameters.lower <= rows) & (rows <= parameters.upper)).all(axis=1)
        inside &= (rows @ A.T <= b + slack).all(axis=1)
        if not inside.any():
            raise ProblemError("none of the samples lies in the set of parameters")
        return rows[inside].T, int((~inside).sum())
