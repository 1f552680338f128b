"""The worst warm solve of projected gradient, by a MILP that shares nothing with the package."""

import numpy as np
from scipy import optimize

_BIG, _COLUMNS = 50.0, 120


def worst_warm_residuals(P, step, reach, drift, tolerance, count):
    """Minimise `z'Pz/2 - x'z` for `|z| <= 1` and `|x| <= reach`. The last solve began anywhere."""
    model, n = _Model(), len(P)
    before, move, z = model.new(n, reach), model.new(n, drift), model.new(n, 3.0)
    model.limit(before + move, -reach, reach)
    worst = []
    for k in range(count + 1):
        new = model.clipped(z - step * (P @ z - (before + move if k else before)))
        residual, z = (P - np.eye(n) / step) @ (new - z), new
        if k:  # by symmetry, one sign is enough
            worst.append(max(map(model.largest, residual)))
        else:
            model.limit(residual, -tolerance, tolerance)
    return np.array(worst)


class _Model:
    """An expression is a matrix with a column for each variable."""

    def __init__(self):
        self.lower, self.upper, self.whole, self.rows = [], [], [], []

    def new(self, count, size=None):
        first = len(self.lower)
        self.lower += [0 if size is None else -size] * count
        self.upper += [size or 1] * count
        self.whole += [size is None] * count
        return np.eye(count, _COLUMNS, first)

    def limit(self, expression, lower=-np.inf, upper=np.inf):
        self.rows.append((expression, lower, upper))

    def clipped(self, v):
        out, high, low = self.new(len(v), 1.0), self.new(len(v)), self.new(len(v))
        self.limit(v - out - _BIG * high, upper=0)
        self.limit(out - v - _BIG * low, upper=0)
        self.limit(out - 2 * high, lower=-1)
        self.limit(out + 2 * low, upper=1)
        return out

    def largest(self, row):
        used = len(self.lower)
        found = optimize.milp(
            -1e3 * row[:used],
            integrality=self.whole,
            bounds=optimize.Bounds(self.lower, self.upper),
            constraints=[optimize.LinearConstraint(A[:, :used], *ends) for A, *ends in self.rows],
            options={"mip_rel_gap": 0},
        )
        return -found.fun / 1e3
