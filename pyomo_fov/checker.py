"""Check a proof file: `python checker.py FILE` exits with 0 if its claim is proved, or else with 1.

The claim is that a method, started at zero, meets a tolerance after K iterations on each QP

    minimise z'Pz/2 + q(x)'z  subject to  l(x) <= Az <= u(x),    for x in a set,

or that K warm iterations keep it met while x drifts, or that they bring a plant to rest.

This file needs only the standard library. A number in a proof file stands for the double that is
nearest to it, and all arithmetic is on integers and fractions, exact or rounded outwards. Nothing
in the evidence is trusted. docs/proofs/checker.md has the format, and derives rules 1 to 9.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import os
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import cache, cached_property
from operator import add, le, mul
from typing import Any, NamedTuple

FORMAT = "pyomo_fov proof 1"
MOST_BYTES = 50_000_000
MOST_ROWS = 500  # and as many variables and parameters
MOST_ITERATIONS = 1_000_000
MOST_TERMS = 1_000  # in a sample of a closed loop
MOST_CORNERS = 2**14
MOST_DEPTH = 10_000  # of a split
LARGEST = 1e30
BITS = 150
ONE = 1 << BITS
DUAL = "dual_fast_gradient"
SETTINGS = {DUAL: "name step", "projected_gradient": "name step", "osqp": "name rho sigma alpha"}
ROW_STATES = {DUAL: 3, "projected_gradient": 0, "osqp": 2}  # entries for each row, besides z

Vector = list[Fraction]


class Refusal(Exception):
    """Says which step fails."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Refusal(otherwise)


# Arithmetic


def rounded_up(value: Fraction) -> Fraction:
    return Fraction(math.ceil(value * ONE), ONE)


def root(square: Fraction) -> Fraction:
    """The square root, rounded up by at most two units in the last place."""
    return Fraction(math.isqrt(math.floor(square * ONE * ONE)) + 1, ONE)


def length(vector: Iterable[Fraction]) -> Fraction:
    return root(Fraction(sum(entry * entry for entry in vector)))


class Matrix:
    """Encloses a real matrix: each entry is within `error / ONE` of `rows[i][j] / ONE`."""

    def __init__(self, rows: list[list[int]], width: int, error: int = 0) -> None:
        self.rows = rows
        self.width = width
        self.error = error

    @staticmethod
    def of(rows: Iterable[Iterable[Fraction | int]], width: int, error: int = 1) -> Matrix:
        fixed = [[(a.numerator << BITS) // a.denominator for a in row] for row in rows]
        return Matrix(fixed, width, error)

    @cached_property
    def size(self) -> int:
        """No entry is larger than this over `ONE`."""
        return max(map(abs, itertools.chain(*self.rows)), default=0) + self.error

    @cached_property
    def T(self) -> Matrix:
        columns = [[row[j] for row in self.rows] for j in range(self.width)]
        return Matrix(columns, len(self.rows), self.error)

    def take(self, rows: Iterable[int]) -> Matrix:
        return Matrix([self.rows[i] for i in rows], self.width, self.error)

    def columns(self, places: Iterable[int]) -> Matrix:
        return self.T.take(places).T

    def __add__(self, other: Matrix) -> Matrix:
        require(self.width == other.width, "two matrices do not fit together")
        rows = [list(map(add, *pair)) for pair in zip(self.rows, other.rows, strict=True)]
        return Matrix(rows, self.width, self.error + other.error)

    def __sub__(self, other: Matrix) -> Matrix:
        return self + other * -1

    def __mul__(self, factor: Fraction | int) -> Matrix:
        above, below = Fraction(factor).as_integer_ratio()
        rows = [[entry * above // below for entry in row] for row in self.rows]
        return Matrix(rows, self.width, self.error * abs(above) // below + 2)

    def __matmul__(self, other: Matrix) -> Matrix:
        require(self.width == len(other.rows), "two matrices do not fit together")
        if other.width == 1 < len(self.rows):  # a row is quicker than a column
            return (other.T @ self.T).T
        rows = []
        for row in self.rows:
            used = [other.rows[j] for j, entry in enumerate(row) if entry]
            weights = [entry for entry in row if entry]
            columns = zip(*used, strict=True) if used else [()] * other.width
            rows.append([sum(map(mul, weights, column)) >> BITS for column in columns])
        heaviest = max((sum(map(abs, row)) for row in self.rows), default=0)
        error = heaviest * other.error + self.width * self.error * other.size
        return Matrix(rows, other.width, (error >> BITS) + 2)

    def highest(self) -> Vector:
        """Bound each row's product with `(1, e)`, where no entry of `e` is above 1 in size."""
        slack = self.width * self.error
        return [Fraction(row[0] + sum(map(abs, row[1:])) + slack, ONE) for row in self.rows]

    def lengths(self) -> Vector:
        """Bound the 2-norm of each row."""
        slack = self.width * self.error + 1
        return [Fraction(math.isqrt(sum(map(mul, row, row))) + slack, ONE) for row in self.rows]

    def norm(self, squarings: int = 4) -> Fraction:
        """Bound the largest singular value. Each squaring takes the root of what is lost."""
        sums = (sum(map(abs, row)) + len(row) * self.error for row in self.rows + self.T.rows)
        bound = Fraction(max(sums, default=0) + 1, ONE)
        if not squarings:
            return bound
        unit = (self if len(self.rows) < self.width else self.T) * (1 / bound)
        return bound * root((unit @ unit.T).norm(squarings - 1))

    def is_definite(self) -> bool:
        """Rule 1: a symmetric matrix is `L L'` plus a rest whose diagonal dominates."""
        margin = self.width * (self.error + (self.size >> BITS) + 2)
        factor: list[list[int]] = []
        for i, row in enumerate(self.rows):
            new: list[int] = []
            for j, earlier in enumerate(factor):
                new.append((row[j] * ONE - sum(map(mul, new, earlier))) // earlier[j])
            pivot = (row[i] - margin) * ONE - sum(map(mul, new, new))
            if pivot <= 0:
                return False
            factor.append([*new, math.isqrt(pivot)])
        return True

    def inverse(self, name: str) -> Matrix:
        """Rule 1: elimination gives a guess, and its residual bounds its error."""
        n = self.width
        rows = blocks([self, identity(n)]).rows
        for j in range(n):
            rows[j:] = sorted(rows[j:], key=lambda row: -abs(row[j]))
            require(rows[j][j], f"{name} is singular")
            pivot = [entry * ONE // rows[j][j] for entry in rows[j]]
            for i, row in enumerate(rows):
                if row[j]:
                    rows[i] = [a - (row[j] * b >> BITS) for a, b in zip(row, pivot, strict=True)]
            rows[j] = pivot
        guess = Matrix([row[n:] for row in rows], n)
        defect = n * (identity(n) - self @ guess).size
        require(2 * defect < ONE, f"{name} is singular, or nearly so")
        return Matrix(guess.rows, n, (2 * defect * guess.size >> BITS) + 1)


def diagonal(entries: Sequence[Fraction | int], error: int = 1) -> Matrix:
    n = len(entries)
    return Matrix.of(([0] * i + [a] + [0] * (n - i - 1) for i, a in enumerate(entries)), n, error)


def identity(n: int) -> Matrix:
    return diagonal([1] * n, error=0)


def blocks(*bands: list[Matrix]) -> Matrix:
    """Put the matrices of each band side by side, and the bands one above the other."""
    parts = (part for band in bands for part in zip(*(each.rows for each in band), strict=True))
    rows = [list(itertools.chain(*part)) for part in parts]
    error = max(each.error for band in bands for each in band)
    return Matrix(rows, sum(each.width for each in bands[0]), error)


# Reading


def fields(value: Any, name: str, keys: str) -> list[Any]:
    require(type(value) is dict and set(value) == set(keys.split()), f"{name} needs just: {keys}")
    return [value[key] for key in keys.split()]


def items(value: Any, name: str, least: int = 1, most: int = MOST_BYTES) -> list[Any]:
    fits = type(value) is list and least <= len(value) <= most
    require(fits, f"{name} must be a list of {least}" + (f" to {most}" if most > least else ""))
    return list(value)


def number(value: Any, name: str, least: float = -LARGEST, most: float = LARGEST) -> Fraction:
    fits = type(value) in (int, float) and least <= value <= most
    require(fits, f"{name}: expected a number from {least:g} to {most:g}")
    return Fraction(value)


def index(value: Any, name: str, count: int) -> int:
    require(number(value, name, 0, count - 1).denominator == 1, f"{name}: expected an integer")
    return int(value)


def vector(value: Any, name: str, size: int, least: float = -LARGEST) -> Vector:
    return [number(entry, name, least) for entry in items(value, name, size, size)]


def matrix(value: Any, name: str, height: int, width: int) -> Matrix:
    rows = items(value, name, height, height)
    return Matrix.of((vector(row, f"a row of {name}", width) for row in rows), width)


def sparse(value: Any, name: str, size: int, least: float = -LARGEST) -> list[Fraction | int]:
    """Read a vector from pairs of an index and an entry."""
    entries: list[Fraction | int] = [0] * size
    for pair in items(value, name, 0, size):
        place, entry = items(pair, f"an entry of {name}", 2, 2)
        entries[index(place, name, size)] = number(entry, name, least)
    return entries


def leaves(nodes: Any, name: str, lower: list[Any], upper: list[Any]) -> Iterator[Any]:
    """Rule 2: a split covers its parent. Go through the boxes that are not split any further."""
    waiting = [(lower, upper)]
    for place, node in enumerate(items(nodes, name)):
        where = f"{name}[{place}]"
        require(waiting and type(node) is dict, f"{where} is no part of the split")
        lower, upper = waiting.pop()
        if "split" in node:
            axis, at = fields(node, where, "split at")
            j = index(axis, where, len(lower))
            at = number(at, where)
            require(lower[j] <= at <= upper[j], f"{where} splits outside its box")
            require(len(waiting) < MOST_DEPTH, f"the {name} are split too deeply")
            waiting.append(([*lower[:j], at, *lower[j + 1 :]], upper))
            waiting.append((lower, [*upper[:j], at, *upper[j + 1 :]]))
        else:
            yield where, node, lower, upper
    require(not waiting, f"the {name} leave a part uncovered")


def unit_box(lower: Vector, upper: Vector) -> Matrix:
    """Return the map from `(1, e)` to `(1, x)` that takes the unit box onto a box."""
    ends = list(zip(lower, upper, strict=True))
    centre = Matrix.of([[1], *([(a + b) / 2] for a, b in ends)], 1)
    radii = diagonal([0, *((b - a) / 2 for a, b in ends)])
    return blocks([centre, radii.take(range(1, len(ends) + 1)).T])


class Problem:
    """The QP with row `i` scaled by the root of `weights[i]`, and with `z` eliminated.

    A *side* is a finite limit of an inequality whose weight is not 0. The sides have multipliers
    `y >= 0` and slacks `b(x) + H y`. What is affine in `x` has a column for each entry of `(1, x)`.
    """

    def __init__(self, qp: Any, region: Any, algorithm: Any) -> None:
        lower, upper, rows = fields(region, "set", "lower upper rows")
        p = len(items(lower, "set.lower", 1, MOST_ROWS))
        self.lower = vector(lower, "set.lower", p)
        self.upper = vector(upper, "set.upper", p)
        require(all(map(Fraction.__le__, self.lower, self.upper)), "the set is empty")
        self.set_rows = matrix(rows, "set.rows", len(items(rows, "set.rows", 0, MOST_ROWS)), 1 + p)
        self.box = unit_box(self.lower, self.upper)

        P, q, A, l, u = fields(qp, "qp", "P q A l u")
        n = len(items(P, "P", 1, MOST_ROWS))
        m = len(items(A, "A", 1, MOST_ROWS))
        self.n = n
        self.m = m
        self.P = matrix(P, "P", n, n)
        require(all(P[i][j] == P[j][i] for i in range(n) for j in range(i)), "P is not symmetric")
        self.q = matrix(q, "q", n, 1 + p)
        self.method: Any = algorithm.get("name") if type(algorithm) is dict else None
        require(self.method in list(SETTINGS), f"algorithm.name must be one of {list(SETTINGS)}")
        _, weights, *self.settings = fields(algorithm, "algorithm", SETTINGS[algorithm["name"]])
        self.weights = vector(weights, "the steps or rhos", m, least=0)
        require(all(self.weights) or self.method == DUAL, "a step or a rho is 0")
        if self.method == "projected_gradient":
            require(identity(n).rows == matrix(A, "A", m, n).rows, "A must be the identity")
            require(sum(map(bool, itertools.chain(*A))) == n, "A must be the identity")
            self.weights = [1 / step for step in self.weights]
        self.D = diagonal([root(weight) if weight else 1 for weight in self.weights])
        self.widths = [root(1 / weight) if weight else 1 for weight in self.weights]
        self.unscaled = matrix(A, "A", m, n)
        self.A = self.D @ self.unscaled
        self.limits = {}
        for sign, name, limits in ((1, "u", u), (-1, "l", l)):
            for i, limit in enumerate(items(limits, name, m, m)):
                if limit is not None:
                    scale = self.D.take([i]).columns([i])
                    self.limits[i, sign] = scale @ matrix([limit], name, 1, 1 + p)
        both = [i for i in range(m) if l[i] is not None and u[i] is not None]
        self.ranges = {i: (self.limits[i, -1], self.limits[i, 1]) for i in both}
        self.equalities = [i for i in both if l[i] == u[i]]
        self.sides = [(i, s) for i, s in self.limits if self.weights[i] and l[i] != u[i]]
        self.moved = {i for i, _ in self.sides}
        require(self.sides, "the QP has no inequality")
        self._eliminate()

    def _eliminate(self) -> None:
        """The `z` that minimises the Lagrangian on the equalities is `z_x (1, x) + z_y y`."""
        kept = identity(self.m).take(self.equalities)
        E = kept @ self.A
        is_convex = (self.P + E.T @ E * 2**40).is_definite()
        require(is_convex, "the cost is not strictly convex where the equalities hold")
        system = blocks([self.P, E.T], [E, kept @ kept.T * 0])
        inverse = system.inverse("the system of the cost and the equalities")
        signed = self.signs(self.sides)
        of_x = inverse @ blocks([self.q * -1], *([self.limits[i, 1]] for i in self.equalities))
        of_y = (signed @ self.A @ inverse.take(range(self.n))).T * -1
        self.z_x = of_x.take(range(self.n))
        self.z_y = of_y.take(range(self.n))
        self.z_q = inverse.take(range(self.n)).columns(range(self.n)) * -1  # for a change in q
        others = range(self.n, system.width)
        self.y_x = of_x.take(others)
        self.y_gain = 1 + of_y.take(others).norm(1)
        self.b, self.H = self.slacks(self.sides)

    def osqp_settings(self) -> tuple[Matrix, Fraction]:
        sigma, alpha = self.settings
        return diagonal(vector(sigma, "sigma", self.n, least=0)), number(alpha, "alpha", 0, 2)

    def parts(self, state: Matrix) -> list[Matrix]:
        ends = [0, *range(self.n, len(state.rows) + 1, self.m)]
        return [state.take(range(*pair)) for pair in itertools.pairwise(ends)]

    def curvature(self, rows: Container[int]) -> Matrix:
        """Return the part of `H` that has one side of each of these rows."""
        places = {i: j for j, (i, _) in enumerate(self.sides) if i in rows}.values()
        return self.H.take(places).T.take(places)

    def signs(self, sides: list[tuple[int, int]]) -> Matrix:
        return Matrix.of(([s if i == j else 0 for j in range(self.m)] for i, s in sides), self.m)

    def slacks(self, sides: list[tuple[int, int]]) -> tuple[Matrix, Matrix]:
        rows = self.signs(sides) @ self.A
        limits = blocks(*([self.limits[side] * side[1]] for side in sides))
        return limits - rows @ self.z_x, rows @ self.z_y * -1

    def sizes(self, of_x: Matrix) -> Vector:
        """Bound the absolute value of each row on the set."""
        return list(map(max, (of_x @ self.box).highest(), (of_x @ self.box * -1).highest()))

    def all_multipliers(self, radius: Fraction) -> Fraction:
        """Bound the norm of the multipliers of all rows, if that of `y` is at most `radius`."""
        return length(self.sizes(self.y_x)) + self.y_gain * radius

    def optimum_sizes(self, radius: Fraction) -> Vector:
        """Bound the norms of those multipliers, of the optimal `Az`, and of `(1, e)`."""
        sizes = zip(self.sizes(self.A @ self.z_x), (self.A @ self.z_y).lengths(), strict=True)
        values = [size + slope * radius for size, slope in sizes]
        for i, (lower, upper) in self.ranges.items():
            values[i] = min(values[i], max(self.sizes(blocks([lower], [upper]))))
        return [self.all_multipliers(radius), length(values), root(Fraction(self.box.width))]

    def by_independence(self, rows: Container[int]) -> Fraction:
        """Rule 3: bound the optimal `|y|`, if only these rows have multipliers."""
        broken = zip(self.sides, (self.b @ self.box * -1).highest(), strict=True)
        pressure = length(each for (i, _), each in broken if i in rows and each > 0)
        return self.curvature(rows).inverse("the rows' curvature").norm() * pressure

    def multipliers(self, pieces: Any) -> tuple[Fraction, Fraction]:
        """Rule 3: each QP is feasible. Bound the optimal `|y|`, and that plus its largest entry."""
        if pieces is None:
            for i in self.moved & self.ranges.keys():
                overlap = (self.ranges[i][0] - self.ranges[i][1]) @ self.box
                require(overlap.highest()[0] <= 0, f"the limits of row {i} may cross")
            radius = self.by_independence(self.moved)
            return radius, 2 * radius
        radius = Fraction(0)
        total = radius
        for where, piece, lower, upper in leaves(pieces, "pieces", self.lower, self.upper):
            if "outside" in piece:
                row = index(fields(piece, where, "outside")[0], where, len(self.set_rows.rows))
                most = (self.set_rows.take([row]) @ unit_box(lower, upper)).highest()[0]
                require(most < 0, f"{where} is not outside the set")
                continue
            for bounds in self._cuts(piece, where, lower, upper):
                radius = max(radius, length(bounds))
                total = max(total, length(bounds) + max(bounds))
        return radius, total

    def _cuts(self, piece: Any, where: str, lower: Vector, upper: Vector) -> Iterator[Vector]:
        """For each vertex, bound the sums of some groups of `y` that hold every side."""
        k = len(self.sides)
        anchor, vertices = fields(piece, where, "anchor vertices")
        a = Matrix.of([sparse(anchor, f"{where}.anchor", k, least=0)], k)
        pull = a @ self.H
        ends = [sorted({low, high}) for low, high in zip(lower, upper, strict=True)]
        count = math.prod(map(len, ends))
        vertices = items(vertices, f"{where}.vertices", count, count)
        for place, (x, cuts) in enumerate(zip(itertools.product(*ends), vertices, strict=True)):
            name = f"{where}.vertices[{place}]"
            b = Matrix.of([[1, *x]], 1 + len(x)) @ self.b.T
            bounds = []
            covered: set[int] = set()
            for cut in items(cuts, name, 1, k):
                point, bound = fields(cut, name, "w bound")
                bounds.append(number(bound, name, least=1 / LARGEST))
                w = Matrix.of([sparse(point, name, k)], k)
                push = w @ self.H
                slacks = b + push - pull
                require(min(slacks.rows[0]) >= slacks.error, f"{name} has an infeasible point")
                budget = (a @ b.T + w @ push.T * Fraction(1, 4)).highest()[0]
                enough = math.ceil(budget / bounds[-1] * ONE) + slacks.error
                covered.update(j for j, slack in enumerate(slacks.rows[0]) if slack > enough)
            require(len(covered) == k, f"{name} does not bound every multiplier")
            yield bounds


# The methods


class Bounds(NamedTuple):
    """On each scaled row's violation, the cost above the optimum, and the KKT residual."""

    rows: Vector
    cost: Fraction
    residual: Fraction | float


class Dual:
    """Rule 4: the dual fast gradient method's violation falls as 1/K²."""

    ERROR = "each entry of z, y and mean by {0}, and of lead by k times that in iteration k"

    def __init__(self, problem: Problem, evidence: Any) -> None:
        self.problem = problem
        is_short = (identity(len(problem.moved)) - problem.curvature(problem.moved)).is_definite()
        require(is_short, "the steps are too long for the dual method's theorem")
        self.radius, self.total = problem.multipliers(*fields(evidence, "evidence", "pieces"))
        self.others = [side for side in problem.limits if side[0] not in problem.moved]
        self.broken = []
        if self.others:
            b, H = problem.slacks(self.others)
            self.broken = list(zip((b @ problem.box * -1).highest(), H.lengths(), strict=True))

    def bounds(self, K: int, error: Fraction) -> Iterator[Bounds]:
        problem = self.problem
        R = self.radius
        T = 1 + Fraction(K * (K + 1), 2)
        each = error * root(Fraction(sum(1 / problem.weights[i] for i in problem.moved)))
        drift = Fraction(9, 2) * T * each
        of_mean = (K + 1) * each
        size = 3 * (R + drift) + of_mean
        rows = [Fraction(0)] * problem.m
        for i in problem.moved:
            rows[i] = (self.total + 2 * drift) / T + of_mean
        for (i, _), (at_zero, slope) in zip(self.others, self.broken, strict=True):
            rows[i] = max(rows[i], at_zero + slope * size)
        distance = root((R + drift) ** 2 / T) + drift / T
        cost = 2 * (R + drift) * drift / T + (R + distance + of_mean / 2) * of_mean

        in_z = error * root(Fraction(problem.n))
        cost += problem.all_multipliers(size) * problem.A.norm(0) * in_z
        cost += problem.P.norm(0) * in_z**2
        rows = [row + in_z * a for row, a in zip(rows, problem.A.lengths(), strict=True)]
        yield Bounds(rows, cost, math.inf)


class Iteration:
    """The iteration `s+ = F s + B clip(v) + constant`, where `v = V s` is the end of `s`.

    Attributes:
        reads: The next `s` as a map of the solver's own variables, scaled.
        start: The first `s` less the fixed point, as maps of the optimal `y`, `Az` and `(1, e)`.
        pull: What each entry of `x` takes off the next `s` by way of `q`.
    """

    def __init__(self, problem: Problem) -> None:
        n = problem.n
        m = problem.m
        A = problem.A
        if problem.method == "osqp":
            sigma, alpha = problem.osqp_settings()
            Z = identity(n + m).take(range(n))
            V = identity(n + m).take(range(n, n + m))
            self.V = V
            M = problem.P + A.T @ A
            solve = blocks([identity(n)], [A]) @ (M + sigma).inverse("OSQP's matrix") * alpha
            on_z = solve @ sigma + Z.T * (1 - alpha)
            on_y = V.T - solve @ A.T
            self.F = blocks([on_z, on_y])
            self.B = solve @ A.T * 2 - V.T * alpha
            self.reads = blocks([self.F, on_y + self.B])
            via_z = on_z @ M.inverse("P + A' rho A")
            of_x = via_z @ problem.q @ problem.box
            self.start = [on_y - via_z @ A.T, on_y + self.B + via_z @ A.T, of_x]
            self.pull = solve @ problem.q
        else:
            self.V = identity(n)
            self.F = self.V * 0
            widths = diagonal(problem.widths)
            self.reads = self.V - widths @ problem.P @ widths
            self.B = self.reads
            self.start = [self.F, self.B, self.F]
            self.pull = widths @ problem.q


class Rate:
    """Rule 5: `|L (s - s*)|` shrinks by `factor`, while each clip's slope is at least `slopes`."""

    def __init__(self, problem: Problem, loop: Iteration, rate: Any, name: str) -> None:
        norm, factor, slopes, multipliers = fields(rate, name, "norm factor slopes multipliers")
        L = matrix(norm, f"{name}.norm", loop.F.width, loop.F.width)
        self.L = L
        self.factor = number(factor, f"{name}.factor", 0, 1)
        self.slopes = vector(slopes, f"{name}.slopes", problem.m, least=0)
        weights = diagonal(vector(multipliers, f"{name}.multipliers", problem.m, least=0))
        require(max(self.slopes) <= 1, f"{name} has a slope above 1")
        spans = [0 if i in problem.equalities else 1 - a for i, a in enumerate(self.slopes)]
        step = L @ blocks([loop.F + loop.B @ (diagonal(self.slopes) @ loop.V), loop.B])
        step = (diagonal([1] * L.width + spans) @ step.T).T
        cross = weights @ loop.V * Fraction(-1, 2)
        form = blocks([L.T @ L * self.factor**2, cross.T], [cross, weights]) - step.T @ step
        require(form.is_definite(), f"{name} does not shrink the distance by its factor")
        self.unit = L.inverse(f"{name}.norm")  # takes the unit ball to the norm's
        self.reach = (loop.V @ self.unit).lengths()
        self.push = (L @ loop.reads).norm(0)  # what an error of length 1 can add

    def after(self, count: int, distance: Fraction, error: Fraction) -> Fraction:
        """Bound the distance after so many iterations, by doubling them."""
        factor = self.factor
        push = self.push * error
        for digit in reversed(f"{count:b}"):
            if digit == "1":
                distance = rounded_up(factor * distance + push)
            push = rounded_up(factor * push + push)
            factor = rounded_up(factor * factor)
        return distance


class Contraction:
    """Rules 5 and 6: the distance from a fixed point shrinks, at rates that its slacks allow."""

    ERROR = "each entry of the state by {0}"

    def __init__(self, problem: Problem, evidence: Any) -> None:
        pieces, rates, cases = fields(evidence, "evidence", "pieces rates cases")
        self.problem = problem
        self.loop = Iteration(problem)
        self.radius = problem.multipliers(pieces)[0]
        listed = enumerate(items(rates, "rates"))
        self.rates = [Rate(problem, self.loop, rate, f"rates[{i}]") for i, rate in listed]
        self.runs = dict.fromkeys(self._runs(cases))
        self.gain = cache(lambda old, new: (new.L @ old.unit).norm())
        self.start = cache(self._start)
        self.output = cache(self._output)

    def _runs(self, cases: Any) -> Iterator[tuple[Any, ...]]:
        """Give each case's rows with no room, then its rates with the distances they hold to."""
        problem = self.problem
        k = len(problem.sides)
        for where, case, lower, upper in leaves(cases, "cases", [0] * k, [math.inf] * k):
            if "empty" in case:
                weights = sparse(fields(case, where, "empty")[0], where, k)
                ends = [lower[j] if weight >= 0 else upper[j] for j, weight in enumerate(weights)]
                require(math.inf not in ends, f"{where} uses a slack that has no upper end")
                c = Matrix.of([weights], k)
                most = (c @ problem.b @ problem.box).highest()[0]
                most += (c @ problem.H).lengths()[0] * self.radius
                require(sum(map(mul, weights, ends)) > most, f"{where} is not shown to be empty")
                continue
            rooms = [(i, least) for (i, _), least in zip(problem.sides, lower, strict=True)]
            tight = frozenset(i for i, room in rooms if not room)
            rooms += [(i, 0) for i in problem.equalities]
            run = []
            for place in items(fields(case, where, "rates")[0], where, 1, len(self.rates)):
                rate = self.rates[index(place, where, len(self.rates))]
                limits = (a / rate.slopes[i] / rate.reach[i] for i, a in rooms if rate.slopes[i])
                run.append((rate, min(limits, default=math.inf)))
            yield tight, *run

    def _start(self, tight: frozenset[int], rate: Rate) -> tuple[Fraction, Fraction]:
        """Bound the optimal multipliers, and the distance after one exact iteration."""
        sizes = self.problem.optimum_sizes(min(self.radius, self.problem.by_independence(tight)))
        norms = ((rate.L @ each).norm() for each in self.loop.start)
        return sizes[0], Fraction(sum(map(mul, norms, sizes)))

    def _output(self, rate: Rate) -> tuple[Fraction, Fraction, Fraction, Fraction, Vector]:
        """At a distance of 1, bound the errors of `v`, `z` and `Pz`, and the rows' excesses."""
        problem = self.problem
        of_v = (self.loop.V @ rate.unit).norm(2)
        if problem.method == "osqp":
            z = rate.unit.take(range(problem.n))
            rows = problem.A @ z
        else:  # `z` is the clip of `v`
            z = identity(problem.n) * (of_v * max(problem.widths))
            rows = z * 0
        return of_v, z.norm(0), max((problem.P @ z).lengths()), rows.norm(2), rows.lengths()

    def _lengths(self, error: Fraction) -> tuple[Fraction, Fraction]:
        n = Fraction(self.problem.n)
        scaled = n + sum(rho + 1 / rho for rho in self.problem.weights)
        return error * root(n), error * root(scaled)

    def bounds(self, K: int, error: Fraction) -> Iterator[Bounds]:
        return self.within(K, *self._lengths(error))

    def warm_bounds(self, K: int, error: Fraction, cold: int, drift: Vector) -> Iterator[Bounds]:
        """Rule 8: each solve takes off the distance what the drift has added. Limits are fixed."""
        always = [limit == math.inf for _, *run in self.runs for _, limit in run]
        require(always == [True], "warm starts need one case with one rate that always holds")
        _, (rate, _) = next(iter(self.runs))
        in_z, in_state = self._lengths(error)
        left = 1 - rate.after(K, Fraction(1), Fraction(0))
        require(left > 0, "warm starts need a factor below 1")
        pull = rate.L @ self.loop.pull @ diagonal([0, *drift])
        move = pull.norm() * root(Fraction(len(drift))) / (1 - rate.factor)
        return self.within(cold, in_z, in_state, rate.after(K, move, in_state) / left)

    def within(
        self, K: int, in_z: Fraction, in_state: Fraction, least: Fraction = Fraction(0)
    ) -> Iterator[Bounds]:
        """The errors have these lengths: in `z`, and in all of the scaled state."""
        problem = self.problem
        for tight, (rate, limit), *later in self.runs:
            multipliers, distance = self.start(tight, rate)
            k = 1
            while k < K:
                while later and distance * self.gain(rate, later[0][0]) <= later[0][1]:
                    distance *= self.gain(rate, later[0][0])
                    rate, limit = later.pop(0)
                count = 1 if later else K - k
                while 2 * count <= K - k:  # leap while the next rate is out of reach
                    ahead = rate.after(2 * count, distance, in_state)
                    if ahead * self.gain(rate, later[0][0]) <= later[0][1]:
                        break
                    count *= 2
                last = rate.after(count, distance, in_state)  # those on the way lie between
                is_valid = max(distance, last) <= limit
                require(is_valid, f"no rate is shown to hold in iteration {k + 1}")
                distance = last
                k += count
            distance = max(distance, least)
            of_v, of_z, of_pull, of_rows, each_row = self.output(rate)
            in_v = of_v * distance + in_state
            pairs = zip(each_row, problem.A.lengths(), strict=True)
            rows = [a * distance + b * in_z for a, b in pairs]
            cost = multipliers * (of_rows * distance + problem.A.norm(0) * in_z) + in_v**2 / 4
            cost += problem.P.norm(0) * (of_z * distance + in_z) ** 2 / 2
            pull = of_pull * distance + problem.P.norm(0) * in_z + max(problem.A.T.lengths()) * in_v
            gaps = map(mul, (row + in_v for row in rows), problem.widths)
            yield Bounds(rows, cost, max(pull, *gaps))


# Single runs, which no iteration limit rests on


def iteration(
    problem: Problem, x: Matrix, clip: Callable[[Matrix], Matrix]
) -> Callable[[Matrix, int], Matrix]:
    """Return the map from a state and `k` to the next state, for rows that are not scaled."""
    A = problem.unscaled
    q = problem.q @ x
    rho = diagonal(problem.weights)
    step = diagonal([1 / weight if weight else 0 for weight in problem.weights])

    def gradient(z: Matrix, _: int) -> Matrix:
        return clip(z - step @ (problem.P @ z + q))

    def osqp(state: Matrix, _: int) -> Matrix:
        z, y, w = problem.parts(state)
        t = inverse @ (sigma @ z - q + A.T @ (rho @ w - y))
        v = A @ t * alpha + w * (1 - alpha) + step @ y
        w = clip(v)
        return blocks([t * alpha + z * (1 - alpha)], [rho @ (v - w)], [w])

    def dual(state: Matrix, k: int) -> Matrix:
        _, y, lead, mean = problem.parts(state)
        w = y + (lead - y) * Fraction(1, k + 1)
        v = A @ (free + pull @ w) + step @ lead * Fraction(1, k + 1)
        lead = rho @ (v - clip(v)) * (k + 1)
        mean += ((y - mean) * k + lead - mean) * Fraction(2, 2 + (k + 1) * (k + 2))
        return blocks([free + pull @ mean], [y + (lead - y) * Fraction(2, k + 2)], [lead], [mean])

    if problem.method == "osqp":
        sigma, alpha = problem.osqp_settings()
        inverse = (problem.P + sigma + A.T @ rho @ A).inverse("OSQP's matrix")
        return osqp
    if problem.method == DUAL:
        free = problem.z_x @ x
        pull = problem.z_q @ A.T
        return dual
    return gradient


class Witness:
    """Rule 9: the run at one `x`. Its errors are the checker's own rounding."""

    ERROR = 1e-15

    def __init__(self, problem: Problem, qp: Any, x: Any, K: int) -> None:
        at = vector(x, "witness.x", len(problem.lower))
        self.problem = problem
        self.x = Matrix.of([[1, *at]], 1 + len(at)).T
        in_box = all(map(le, problem.lower + at, at + problem.upper))
        in_rows = all(most <= 0 for most in (problem.set_rows @ self.x * -1).highest())
        require(in_box and in_rows, "the witness is not inside the set")

        def limit(end: Any) -> int:
            return math.floor(ONE * sum(map(mul, map(Fraction, end), [1, *at])))

        self.lower = [limit(end) if end else -math.inf for end in qp["l"]]
        self.upper = [limit(end) if end else math.inf for end in qp["u"]]
        iterate = iteration(problem, self.x, self.clip)
        self.state = Matrix([[0]] * (problem.n + ROW_STATES[problem.method] * problem.m), 1)
        for k in range(K):
            self.old = Matrix(self.state.rows, 1)  # what rounding has done is now part of the run
            self.state = iterate(self.old, k)
            require(self.state.error <= self.ERROR * ONE, "the checker's rounding is too large")

    @staticmethod
    def longest(problem: Problem) -> int:
        """So many iterations take about a minute."""
        return 10**9 // (100 + problem.n + problem.m) ** 2

    def clip(self, v: Matrix) -> Matrix:
        entries = map(min, map(max, v.T.rows[0], self.lower), self.upper)
        return Matrix([[int(entry)] for entry in entries], 1, v.error + 1)

    def least(self, measure: Any, multipliers: Any) -> Fraction:
        """Bound the measure from below. The multipliers, if any, give a feasible point."""
        problem = self.problem
        z, *others = problem.parts(self.state)
        slope = problem.P @ z + problem.q @ self.x
        values = problem.unscaled @ z
        if measure != "kkt":
            units = diagonal([1 / Fraction(unit) for unit in measure["violation"]])
            errors = units @ (values - self.clip(values))
        elif others:
            errors = blocks([slope + problem.unscaled.T @ others[0]], [values - others[1]])
        else:
            errors = (problem.P - diagonal(problem.weights)) @ (z - self.old)
        least = Fraction(errors.size - 2 * errors.error, ONE)
        if multipliers is None:
            return least
        require(measure != "kkt", "witness.multipliers must be null for this measure")
        count = len(problem.sides)
        y = Matrix.of([sparse(multipliers, "witness.multipliers", count)], count).T
        b, H = problem.slacks([(i, s) for i, s in problem.limits if i not in problem.equalities])
        slacks = b @ self.x + H @ y
        require(min(slacks.T.rows[0]) >= slacks.error, "the witness has an infeasible point")
        move = problem.z_x @ self.x + problem.z_y @ y - z
        rise = (move.T @ (slope + problem.P @ move * Fraction(1, 2))).highest()[0]
        return max(least, -rise / Fraction(measure["cost"]))


# The closed loop


class Sample:
    """Rule 7: one sample, as linear maps of `(1, e)`, the state, errors, and each clip's excess.

    Attributes:
        old, new: The state of the plant and of the solver, before the sample and after it.
        zones: For each clip that can be idle: its argument, its excess, and its two limits.
        errors: Each error, with its largest size.
    """

    def __init__(self, problem: Problem, document: Any, K: int, memory: int) -> None:
        keys = "A B E disturbance reads shift variables clips"
        A, B, E, pushes, reads, shift, variables, clips = fields(document["plant"], "plant", keys)
        require(problem.method != DUAL, f"there is no rule for a closed loop with {DUAL}")
        states = len(items(A, "plant.A"))
        inputs = [index(i, "a variable", problem.n) for i in items(variables, "plant.variables")]
        size = problem.n + ROW_STATES[problem.method] * problem.m
        head = problem.box.width
        width = head + 2 * states + memory + size + K * (size + problem.m)
        width += len(inputs) * len(items(clips, "plant.clips", 0))
        require(width <= MOST_TERMS, f"a sample has more than {MOST_TERMS:,} terms")
        self.problem = problem
        self.terms = identity(width)
        self.used = 0
        self.zones: list[tuple[Matrix, Matrix, Any, Any]] = []
        self.errors: list[tuple[Matrix, Fraction]] = []
        self.head = self.fresh(head)
        self.old = self.fresh(states + size)
        self.memory = self.fresh(memory)

        reads = items(reads, "plant.reads", head - 1, head - 1)
        at = [None, *(i if i is None else index(i, "plant.reads", states) for i in reads)]
        require(all(at.count(i) < 2 for i in range(states)), "plant.reads has a state twice")
        read = Matrix.of(([i == j for j in range(states + size)] for i in at), states + size)
        self.start = read.T @ problem.box
        self.x = read @ self.old + diagonal([i is None for i in at]) @ problem.box @ self.head
        state = matrix(shift, "plant.shift", size, size) @ self.old.take(range(states, read.width))
        qp = document["qp"]
        iterate = iteration(problem, self.x, lambda v: self.clip(v, qp["l"], qp["u"]))
        for k in range(K):
            state = iterate(state, k) + self.error([Fraction(document["error"])] * size)
            require(state.error < ONE, "the checker's rounding grows too large within a sample")
        u = state.take(inputs)
        for limits in clips:
            u = self.clip(u, *fields(limits, "each of plant.clips", "l u"))
        plant = matrix(A, "plant.A", states, states) @ self.old.take(range(states))
        plant += matrix(B, "plant.B", states, len(inputs)) @ u
        plant += matrix(E, "plant.E", states, head) @ self.x
        plant += self.error(vector(pushes, "plant.disturbance", states, least=0))
        self.new = blocks([plant], [state])

    def fresh(self, count: int) -> Matrix:
        self.used += count
        return self.terms.take(range(self.used - count, self.used))

    def error(self, sizes: Vector) -> Matrix:
        errors = self.fresh(len(sizes))
        self.errors += [(errors.take([i]), size) for i, size in enumerate(sizes)]
        return errors

    def clip(self, v: Matrix, l: Any, u: Any) -> Matrix:
        count = len(v.rows)
        pairs = zip(items(l, "l", count, count), items(u, "u", count, count), strict=True)
        excesses = []
        for i, pair in enumerate(pairs):
            ends = [vector(end, "a limit", len(self.x.rows)) for end in pair if end is not None]
            require(all(end[1:] == ends[0][1:] for end in ends), "two limits of a row move apart")
            excess = v.take([i]) - Matrix.of(ends[:1], len(ends[0])) @ self.x if ends else None
            if excess and pair[0] != pair[1]:
                lower = -math.inf if pair[0] is None else 0
                upper = math.inf if pair[1] is None else ends[-1][0] - ends[0][0]
                self.zones.append((excess, self.fresh(1), lower, upper))
                excess = self.zones[-1][1]
            excesses.append([excess or v.take([i]) * 0])
        return v - blocks(*excesses)


class ClosedLoop:
    """A sample, measured from its equilibrium. The state `d` also remembers some zones.

    Attributes:
        clipped, excess: For each zone and each remembered one, its `w` and its `q`.
        least, most: For each of those, bounds on how far `w` can rise, and on how far it can fall.
    """

    def __init__(self, problem: Problem, document: Any, K: int, remembered: Any) -> None:
        count = len(items(remembered, "remembered", 0))
        sample = Sample(problem, document, K, 2 * count)
        self.sample = sample
        kept = [index(j, "remembered", len(sample.zones)) for j in remembered]
        linear = identity(len(sample.old.rows)) - sample.new @ sample.old.T
        self.rest = linear.inverse("the equilibrium's system") @ (sample.new @ sample.head.T)
        self.least = []
        self.most = []
        for argument, _, lower, upper in [*sample.zones, *(sample.zones[j] for j in kept)]:
            at_rest = argument @ sample.head.T + argument @ sample.old.T @ self.rest
            high, below = blocks([at_rest], [at_rest * -1]).highest()
            require(lower < -below and high < upper, "the equilibrium is not inside every limit")
            self.least.append((upper - high, -below - lower))
            self.most.append((upper + below, high - lower))
        moving = range(problem.box.width, sample.used)
        w = blocks(*([argument - excess] for argument, excess, _, _ in sample.zones))
        q = blocks(*([zone[1]] for zone in sample.zones))
        self.clipped = blocks([w], [sample.memory.take(range(count))]).columns(moving)
        self.excess = blocks([q], [sample.memory.take(range(count, 2 * count))]).columns(moving)
        self.now = blocks([sample.old], [sample.memory]).columns(moving)
        self.next = blocks([sample.new], [w.take(kept)], [q.take(kept)]).columns(moving)
        self.errors = blocks(*([error] for error, _ in sample.errors)).columns(moving)

    def bounds(self, evidence: Any) -> tuple[Vector, Fraction, Fraction]:
        """Bound `|d|` where the length `|L d|` is 1, and that length: always, and in the limit."""
        keys = "remembered first norm factor own others reach weights"
        _, first, norm, factor, own, others, reach, weights = fields(evidence, "evidence", keys)
        size = len(self.now.rows)
        zones = len(self.least)
        L = matrix(norm, "norm", size, size)
        factor = number(factor, "factor", 0, 1 - 2**-50)
        own = vector(own, "own", zones, least=0)
        others = [sparse(row, "others", zones) for row in items(others, "others", zones, zones)]
        reach = matrix(reach, "reach", zones, size)
        weights = vector(weights, "weights", len(self.errors.rows), least=0)
        for i, (row, spent) in enumerate(zip(others, reach.lengths(), strict=True)):
            for side, room in enumerate(self.least[i]):
                most = sum(abs(a) * self.most[j][side ^ (a < 0)] for j, a in enumerate(row) if a)
                fits = room == math.inf or spent + most <= own[i] * room
                require(fits, f"the sector condition of zone {i} does not hold")
        now = L @ self.now
        later = L @ self.next
        margin = (diagonal(own) - Matrix.of(others, zones)) @ self.clipped - reach @ now
        cross = self.excess.T @ margin
        form = now.T @ now * factor - later.T @ later - cross - cross.T
        form += self.errors.T @ (diagonal(weights) @ self.errors)
        require(form.is_definite(), "the length does not shrink by its factor")
        push = sum(a * most**2 for a, (_, most) in zip(weights, self.sample.errors, strict=True))
        at_last = root(push / (1 - factor))
        always = max(at_last, self._first_length(L, first))
        require(always <= 1, "the start or the errors are too large for the invariant set")
        return L.inverse("norm").lengths(), always, at_last

    def _first_length(self, L: Matrix, first: Any) -> Fraction:
        """The start remembers no excess, and any `w` within its limits: the evidence says which."""
        count = len(self.sample.memory.rows) // 2
        w = matrix(first, "first", count, self.rest.width)
        moves = zip(w.highest(), (w * -1).highest(), strict=True)
        for move, room in zip(moves, self.least[len(self.sample.zones) :], strict=True):
            require(all(map(le, move, room)), "the start remembers a value outside its limits")
        axes = (L @ blocks([self.sample.start - self.rest], [w], [w * 0])).T
        box = zip(self.sample.problem.lower, self.sample.problem.upper, strict=True)
        ends = [[1], *([-1, 1] if low < high else [0] for low, high in box)]
        require(math.prod(map(len, ends)) <= MOST_CORNERS, "the set has too many corners")
        return max((Matrix.of(itertools.product(*ends), len(ends)) @ axes).lengths())


# The claim


class Verdict(NamedTuple):
    """What is confirmed, or the step that fails, in sentences. `document` is the file's content."""

    accepted: bool
    lines: tuple[str, ...]
    document: Any = None


def rule_for(problem: Problem, evidence: Any) -> Dual | Contraction:
    return Dual(problem, evidence) if problem.method == DUAL else Contraction(problem, evidence)


def bound(problem: Problem, measure: Any, cases: Iterable[Bounds]) -> Fraction | float:
    if measure == "kkt":
        return max((case.residual for case in cases), default=math.inf)
    violation, cost = fields(measure, "measure", "violation cost")
    units = vector(violation, "measure.violation", problem.m, least=1 / LARGEST)
    cost = number(cost, "measure.cost", least=1 / LARGEST)
    scales = [width / unit for width, unit in zip(problem.widths, units, strict=True)]
    each = (max(case.cost / cost, *map(mul, case.rows, scales)) for case in cases)
    return max(each, default=math.inf)


def confirm(document: Any) -> Iterator[str]:
    require(type(document) is dict and document.get("format") == FORMAT, f"it is no {FORMAT}")
    own = "measure witness" if "witness" in document else "measure"
    own = "measure drift cold_iterations" if "drift" in document else own
    own = "plant states" if "plant" in document else own
    keys = f"format iterations tolerance error algorithm set qp evidence {own}"
    _, K, tolerance, error, algorithm, region, qp, *_ = fields(document, "it", keys)
    K = index(K, "iterations", MOST_ITERATIONS + 1)
    cold = index(document.get("cold_iterations", K), "cold_iterations", MOST_ITERATIONS + 1)
    require(K and cold, "iterations must be at least 1")
    number(tolerance, "tolerance", least=0)
    number(error, "error", least=0)
    problem = Problem(qp, region, algorithm)
    yield f"The file's QP has {problem.n} variables and {problem.m} rows. Take any x in its set:"
    for j, (low, high) in enumerate(zip(region["lower"], region["upper"], strict=True)):
        yield f"  {low!r} <= x[{j}] <= {high!r}"
    if region["rows"]:
        yield f"  and the file's {len(region['rows'])} further inequalities."
    yield f"Run {problem.method} as the file sets it, from zero, for exactly {cold} iterations."
    erring = (Dual if problem.method == DUAL else Contraction).ERROR.format(repr(error))
    yield f"Each iteration may differ from an exact one, in {erring}."
    yield from (_of_closed_loop if "plant" in document else _of_solve)(problem, document, K)
    if "witness" in document:
        yield _of_witness(problem, document)
    yield "Not checked: that this is your problem, or that your code keeps to the method and error."


def _of_solve(problem: Problem, document: Any, K: int) -> Iterator[str]:
    tolerance = document["tolerance"]
    measure = document["measure"]
    rule = rule_for(problem, document["evidence"])
    cases = rule.bounds(K, Fraction(document["error"]))
    if "drift" in document:
        ends = filter(None, document["qp"]["l"] + document["qp"]["u"])
        if isinstance(rule, Dual) or any(any(end[1:]) for end in ends):
            raise Refusal("warm starts need osqp or projected_gradient, and fixed limits")
        drift = vector(document["drift"], "drift", len(problem.lower), least=0)
        cold = int(document["cold_iterations"])
        cases = rule.warm_bounds(K, Fraction(document["error"]), cold, drift)
        yield f"Again and again, move x within its set by up to {document['drift']}, entrywise,"
        yield f"and go on from the last state for exactly {K} iterations. Take any of these solves."
    worst = bound(problem, measure, cases)
    shown = float(min(worst, Fraction(LARGEST)))
    require(worst <= tolerance, f"the evidence gives {shown:.4g} at K={K}, not {tolerance!r}")
    yield f"Then {_in_words(measure, tolerance)}."


def _in_words(measure: Any, tolerance: float) -> str:
    if measure == "kkt":
        return f"no entry of the KKT residual is above {tolerance!r} in size"
    limits = [unit * tolerance for unit in measure["violation"]]
    limit = limits[0] if len(set(limits)) == 1 else f"its own tolerance (at most {max(limits)})"
    cost = measure["cost"] * tolerance
    return f"z breaks no limit by more than {limit}, and costs at most {cost} above the optimum"


def _of_closed_loop(problem: Problem, document: Any, K: int) -> Iterator[str]:
    evidence = document["evidence"]
    loop = ClosedLoop(problem, document, K, type(evidence) is dict and evidence.get("remembered"))
    sizes, always, at_last = loop.bounds(evidence)
    count = len(document["plant"]["A"])
    yield "Start the file's plant with the states that x holds, and with 0 for any others."
    yield "Apply the input to it, and go on likewise from the new x and the solver's shifted state."
    yield "Then, whatever the plant's disturbances within their sizes, in every sample"
    for i, ends in enumerate(items(document["states"], "states", count, count)):
        low, high = vector(ends, "each of states", 2)
        above, below = blocks([loop.rest.take([i])], [loop.rest.take([i]) * -1]).highest()
        require(always * sizes[i] <= min(high - above, -below - low), f"state {i} is not bounded")
        require(at_last * sizes[i] <= document["tolerance"], f"state {i} does not rest so near")
        yield f"  {ends[0]!r} <= state[{i}] <= {ends[1]!r}"
    yield f"and in the limit each of these is within {document['tolerance']!r} of its equilibrium."


def _of_witness(problem: Problem, document: Any) -> str:
    x, K, missed, y = fields(document["witness"], "witness", "x iterations misses multipliers")
    K = index(K, "witness.iterations", 1 + Witness.longest(problem))
    require(K, "witness.iterations must be at least 1")
    number(missed, "witness.misses", least=0)
    least = Witness(problem, document["qp"], x, K).least(document["measure"], y)
    require(least > missed, f"the witness is not shown to miss {missed!r} at K={K}")
    run = f"The file's witness is another run, with K={K} and errors of at most {Witness.ERROR}."
    return f"{run} Of that run it is false that {_in_words(document['measure'], missed)}."


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    require(len(dict(pairs)) == len(pairs), "an object has the same key twice")
    return dict(pairs)


def check_file(path: str | os.PathLike[str]) -> Verdict:
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
        require(len(data) <= MOST_BYTES, f"the file is larger than {MOST_BYTES:,} bytes")
        document = json.loads(data, object_pairs_hook=_object, parse_int=float)
        heading = f"Confirmed, for the file with SHA-256 {hashlib.sha256(data).hexdigest()}:"
        return Verdict(True, (heading, *confirm(document)), document)
    except Refusal as refusal:
        return Verdict(False, (f"Not confirmed: {refusal}.",))
    except (OSError, ValueError, RecursionError, MemoryError) as failure:
        return Verdict(
            False, (f"Not confirmed: the file cannot be read as JSON: {str(failure)!a}",)
        )


if __name__ == "__main__":
    verdict = check_file(sys.argv[1]) if len(sys.argv) == 2 else Verdict(False, (__doc__,))
    print(*verdict.lines, sep="\n")
    sys.exit(0 if verdict.accepted else 1)
