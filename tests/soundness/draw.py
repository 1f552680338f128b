"""Random matrices and sets, bent towards one edge case."""

import numpy as np

import pyomo_fov as fov

EDGES = (
    "none",
    "zero rows",
    "equal limits",
    "single point",
    "on a breakpoint",
    "rank deficient",
    "divergent",
    "exact convergence",
    "large units",
    "small units",
    "mixed units",
    "tiny residual",
    "many inputs",
    "far from zero",
    "ill-conditioned",
)


class Draw:
    """One stream of random data. Every length is in `unit`, which uses no random number."""

    def __init__(self, seed, edge, unit):
        self.rng, self.edge = np.random.default_rng(seed), edge
        self.unit = unit * {"large units": 1e6, "small units": 1e-6}.get(edge, 1.0)
        # Quarters make ties: units on their breakpoints, and cuts through vertices.
        self.round = self.chance(0.25) or edge in ("on a breakpoint", "exact convergence")

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def numbers(self, *shape):
        values = self.rng.normal(size=shape)
        return np.round(2 * values) / 4 if self.round else values

    def positive(self, *shape):
        return np.abs(self.numbers(*shape)) + 0.25

    def lengths(self, *shape):
        return self.unit * self.numbers(*shape)

    def matrix(self, rows, columns):
        matrix = self.numbers(rows, columns)
        if self.edge == "rank deficient":
            matrix = self.numbers(rows, 1) * matrix[:1]
        if self.edge == "ill-conditioned":
            matrix = self.numbers(rows, 1) * matrix[:1] + self.pick(1e-4, 1e-8) * matrix
        if self.edge == "zero rows":
            matrix[self.rng.integers(rows)] = 0
            matrix *= self.rng.random(matrix.shape) < 0.8
        return matrix

    def gain(self, size):
        """Return a square matrix that neither kills nor blows up a vector, but for those edges."""
        matrix = self.matrix(size, size)
        if self.edge == "exact convergence":
            return np.triu(matrix, 1)
        growth = self.pick(3.0, 30.0, 1e5, 1e45) if self.edge == "divergent" else 1.0
        if self.round:
            return growth * matrix
        return growth * self.rng.uniform(0.5, 1.2) * matrix / (np.linalg.norm(matrix, 2) or 1)

    def limits(self, size):
        """Return a lower and an upper limit, some of them infinite."""
        lower, upper = -self.unit * self.positive(2, size) * [[0.5], [-0.5]]
        if self.edge == "on a breakpoint":
            lower = np.zeros(size)
        pinned = (self.rng.random(size) < 0.5) & (self.edge == "equal limits")
        missing = (self.rng.random((2, size)) < 0.2) & ~pinned
        return np.where(missing, [[-np.inf], [np.inf]], [lower, np.where(pinned, lower, upper)])

    def region(self, size, *, may_hide_limits=False, scale=1.0):
        """Return a set and a box around it. `scale` is a further unit for each entry."""
        centre, radius = self.numbers(size), self.positive(size) * self.pick(0.25, 1, 1, 2)
        if self.edge == "equal limits":
            radius[self.rng.integers(size)] = 0
        if self.edge == "on a breakpoint":
            centre = radius * self.pick(0, 1)
        if self.edge == "far from zero":
            centre = centre * self.pick(1e3, 1e7)
        by_rows = self.chance(0.35)
        if self.edge == "single point" and not by_rows:
            radius[:] = 0
        scale = self.unit * np.ones(size) * scale
        box = fov.Box(scale * (centre - radius), scale * (centre + radius))
        if not by_rows:
            return box, box
        A_ub, A_eq = self.matrix(self.pick(1, 2, 3), size), self.matrix(1, size)
        b_ub = A_ub @ centre + self.pick(0, 0.25, 0.5) * (np.abs(A_ub) @ radius)
        if self.edge == "single point":
            A_eq = np.eye(size) + np.triu(self.numbers(size, size), 1)
        elif self.edge == "rank deficient":
            A_eq = np.vstack([A_eq, -2 * A_eq])
        elif self.chance(0.6):
            A_eq = A_eq[:0]
        rows = {"A_ub": A_ub / scale, "b_ub": b_ub, "A_eq": A_eq / scale, "b_eq": A_eq @ centre}
        if self.chance(0.5):  # rows in the units of x, rather than of order one
            rows = {name: self.unit * value for name, value in rows.items()}
        if not (may_hide_limits and self.chance(0.3)):
            return fov.Polyhedron(**rows, lower=box.lower, upper=box.upper), box
        rows["A_ub"] = np.vstack([rows["A_ub"], np.eye(size), -np.eye(size)])
        rows["b_ub"] = np.concatenate([rows["b_ub"], box.upper, -box.lower])
        return fov.Polyhedron(**rows), box

    def start(self, size, parameter_size, *, may_be_set):
        kind = self.pick("zero", "point", "affine", "set" if may_be_set else "point")
        if kind == "set":
            return self.region(size)[0]
        if kind == "zero" or self.edge == "on a breakpoint":
            return np.zeros(size)
        point, slope = self.lengths(size), self.matrix(size, parameter_size)
        return point if kind == "point" else lambda x: point + slope @ x
