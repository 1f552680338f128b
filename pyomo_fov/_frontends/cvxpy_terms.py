"""Multiply out CVXPY expressions. Each atom's own arithmetic is applied to the factors."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from pyomo_fov._core.arrays import Array, as_array
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_DIMENSION, check_limit
from pyomo_fov._frontends.assembly import misplaced

# From the places in `(1, x, z)` of a monomial's factors, to an array of the expression's shape.
# The constant's monomial is empty. A negative place stands for a nonlinear function of `x`.
Polynomial: TypeAlias = dict[tuple[int, ...], Array]

_SUMS = {"AddExpression", "Hstack", "Vstack", "Concatenate"}
_PRODUCTS = {"MulExpression", "kron", "conv", "convolve"}
_MAXIMA = {"abs", "maximum", "max", "norm_inf"}


class Expander:
    """Turns expressions into polynomials, of degree at most two wherever a variable is a factor.

    A convex piecewise-linear term becomes extra variables, which `epigraphs` hold above it.

    Attributes:
        names: For each place in `(1, x, z)`.
        epigraphs: Polynomials that are at most zero, each with a name.
    """

    def __init__(self, parameters: list[Any], variables: list[Any]) -> None:
        self.names = ["1"]
        self.epigraphs: list[tuple[str, Polynomial]] = []
        self._leaves = {leaf.id: self._fresh(leaf.name(), leaf.shape) for leaf in parameters}
        self._first_variable = len(self.names)
        self._leaves |= {leaf.id: self._fresh(leaf.name(), leaf.shape) for leaf in variables}
        self._functions: list[list[str]] = []

    def expand(self, node: Any, where: str) -> Polynomial:
        if not node.variables() and not self._parameters_in(node):
            if node.value is None:
                raise ProblemError(f"a parameter in {where} is held constant, but has no value")
            return {(): as_array(node.value, f"a constant in {where}", infinite=True)}
        if not node.args:
            return self._leaves[node.id]
        linear = isinstance(node, AffAtom) and len(node.args) == 1 and node.is_atom_affine()
        if linear or _kinds(node) & _SUMS:
            return _jointly(_arithmetic(node), [self.expand(arg, where) for arg in node.args])
        if _kinds(node) & _PRODUCTS:
            return self._product(_arithmetic(node), node.args, where)
        if "DivExpression" in _kinds(node) and (divisor := self._constant(node.args[1], where)):
            return _each(lambda part: part / divisor[()], self.expand(node.args[0], where))
        if not node.variables():
            self._functions.append(self._parameters_in(node))
            return {(-len(self._functions),): np.ones(node.shape)}
        if "norm1" in _kinds(node):
            return self.expand(cp.sum(cp.abs(node.args[0]), node.axis, node.keepdims), where)
        if _kinds(node) & _MAXIMA:
            name = f"{type(node).__name__} {len(self.epigraphs)} in {where}"
            extra = self._fresh(f"({name})", node.shape)
            self.epigraphs += [(name, part) for part in self._below(node, extra, where)]
            return extra
        return self._square(node, where)

    def differences(self, left: Any, right: Any, where: str) -> list[Polynomial]:
        """Return polynomials that are all at most zero just where `left <= right`."""
        shape = np.broadcast_shapes(left.shape, right.shape)
        if _kinds(left) & _MAXIMA and left.variables() and shape == left.shape:
            bound = _each(lambda part: np.broadcast_to(part, shape), self.expand(right, where))
            return self._below(left, bound, where)  # so that `abs(u) <= 1` needs no extra variable
        return [self.expand(left - right, where)]

    def rows(self, polynomial: Polynomial, where: str) -> Array:
        """Return an affine polynomial's factors of `(1, x, z)`, with a row for each entry."""
        rows = np.zeros((next(iter(polynomial.values())).size, len(self.names)))
        for monomial, factors in polynomial.items():
            if len(monomial) <= 1 and min(monomial, default=0) >= 0:
                rows[:, sum(monomial)] = factors.ravel()
            elif factors.any():
                raise self._fault(monomial, where, degree=1)
        return rows

    def cost(self, polynomial: Polynomial) -> Array:
        """Return the matrix of a scalar polynomial as a quadratic form in `(1, x, z)`."""
        cost = np.zeros((len(self.names), len(self.names)))
        for monomial, factor in polynomial.items():
            # Any other term is in the parameters alone, and does not move the solution.
            if len(monomial) <= 2 and min(monomial, default=0) >= 0:
                cost[(0, 0, *monomial)[-2:]] = factor.item()
        return cost

    def _fresh(self, name: str, shape: tuple[int, ...]) -> Polynomial:
        size, first = int(np.prod(shape)), len(self.names)
        check_limit("the number of parameters and variables", first + size - 1, 2 * MAX_DIMENSION)
        self.names += [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]
        return {(first + i,): unit.reshape(shape) for i, unit in enumerate(np.eye(size))}

    def _below(self, node: Any, bound: Polynomial, where: str) -> list[Polynomial]:
        """Return `piece - bound` for each piece of a maximum."""
        pieces = [self.expand(arg, where) for arg in node.args]
        if _kinds(node) & {"abs", "norm_inf"}:
            pieces.append(_each(np.negative, pieces[0]))
        if getattr(node, "axis", None) is not None and not node.keepdims:
            bound = _each(lambda part: np.expand_dims(part, node.axis), bound)
        return [_jointly(np.subtract, [piece, bound]) for piece in pieces]

    def _square(self, node: Any, where: str) -> Polynomial:
        kinds, base = _kinds(node), node.args[0]
        if "QuadForm" in kinds:
            return self._product(
                lambda a, b: np.array(np.vdot(a, b)), [base, node.args[1] @ base], where
            )
        if "quad_over_lin" in kinds:
            axis, keepdims = getattr(node, "axis", None), getattr(node, "keepdims", False)
            if self._constant(node.args[1], where):
                factors = [base, base / node.args[1]]
                return self._product(
                    lambda a, b: np.sum(a * b, axis, keepdims=keepdims), factors, where
                )
        elif kinds & {"Power", "power"} and self._constant(node.p, where) == {(): 2}:
            if "Pnorm" in _kinds(base) and base.p == 2 and base.axis is None:
                return self.expand(cp.sum_squares(base.args[0]), where)
            return self._product(np.multiply, [base, base], where)
        if kinds & {"quad_over_lin", "DivExpression"} and not node.args[1].variables():
            raise misplaced(self._parameters_in(node.args[1]), where, "enters non-affinely")
        raise ProblemError(
            f"{where} has a nonlinear term that has no place in a QP: {type(node).__name__}"
        )

    def _product(self, multiply: Callable[..., Array], args: Any, where: str) -> Polynomial:
        product: Polynomial = {}
        left, right = (self.expand(arg, where) for arg in args)
        for (a, of_a), (b, of_b) in itertools.product(left.items(), right.items()):
            monomial, factors = tuple(sorted(a + b)), multiply(of_a, of_b)
            if monomial and not factors.any():
                continue
            has_variable = max(monomial, default=0) >= self._first_variable
            if has_variable and (len(monomial) > 2 or monomial[0] < 0):
                raise self._fault(monomial, where, degree=2)
            product[monomial] = product.get(monomial, 0.0) + factors
        return product or {(): factors}

    def _constant(self, node: Any, where: str) -> Polynomial | None:
        moves = node.variables() or self._parameters_in(node)
        return None if moves else self.expand(node, where)

    def _parameters_in(self, node: Any) -> list[str]:
        return [leaf.name() for leaf in node.parameters() if leaf.id in self._leaves]

    def _fault(self, monomial: tuple[int, ...], where: str, degree: int) -> ProblemError:
        """Say why a monomial does not belong in a polynomial of this degree."""
        variables = sum(place >= self._first_variable for place in monomial)
        if variables > degree:
            return ProblemError(f"{where} has a nonlinear term, of degree {variables}")
        names = [self.names[place] for place in monomial if 0 < place < self._first_variable]
        names += [name for place in monomial if place < 0 for name in self._functions[-1 - place]]
        matrix = f"enters the matrix {'AP'[degree - 1]}"
        return misplaced(names, where, matrix if variables == degree else "enters non-affinely")


def _kinds(node: Any) -> set[str]:
    """Name an atom's class and its bases. Their modules move between releases of CVXPY."""
    return {kind.__name__ for kind in type(node).__mro__}


def _arithmetic(node: Any) -> Callable[..., Array]:
    def apply(*values: Array) -> Array:
        return as_array(node.numeric(list(values)), "a factor", infinite=True).reshape(node.shape)

    return apply


def _each(function: Callable[[Array], Array], polynomial: Polynomial) -> Polynomial:
    return _jointly(function, [polynomial])


def _jointly(function: Callable[..., Array], polynomials: Iterable[Polynomial]) -> Polynomial:
    """Apply a function that is linear in all its arguments together."""
    padded = [(p, np.zeros_like(next(iter(p.values())))) for p in polynomials]
    monomials = dict.fromkeys(monomial for p, _ in padded for monomial in p)
    return {m: function(*(p.get(m, zero) for p, zero in padded)) for m in monomials}
