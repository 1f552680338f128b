"""The stand-in for a vector that records what a step function does to it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from pyomo_fov._core.arrays import as_array
from pyomo_fov._core.errors import NonlinearError, ProblemError
from pyomo_fov._core.limits import MAX_DIMENSION, check_limit
from pyomo_fov._graph.constants import Matrix
from pyomo_fov._graph.program import Kind, Operation

_MATRIX = "a matrix in the step"


class Tape:
    """The operations of one iteration so far."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []

    def record(
        self,
        kind: Kind,
        size: int,
        *arguments: Expression,
        constant: Any = None,
        scalar: bool = False,
    ) -> Expression:
        places = tuple(argument.place for argument in arguments)
        self.operations.append(Operation(kind, size, places, constant))
        return Expression(self, len(self.operations) - 1, scalar)

    def lift(self, value: Any, field: str = "a constant in the step") -> Expression:
        """Return a constant or an expression of this iteration as an expression."""
        if isinstance(value, Expression):
            if value.tape is not self:
                raise ProblemError(
                    "step uses a value kept from another iteration; carry it in the state instead"
                )
            return value
        if is_traced(value):
            return concatenate(self, np.atleast_1d(value) if hasattr(value, "ndim") else value)
        constant = as_array(value, field, infinite=True)
        if constant.ndim > 1:
            raise ProblemError(f"{field} must be a vector, but has shape {constant.shape}")
        column = constant.reshape(-1, 1)
        return self.record("constant", len(column), constant=column, scalar=constant.ndim == 0)


def _refuse(operation: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise NonlinearError(
            f"{operation} cannot be verified: it is not an affine operation on the state. Use "
            "+ - * / @ with constants, slices, stack, solve, relu, clip, soft_threshold "
            "or piecewise_linear"
        )

    return refuse


class Expression:
    """The vector at a place on the tape."""

    __array_priority__ = 1000
    __hash__ = object.__hash__

    def __init__(self, tape: Tape, place: int, scalar: bool = False) -> None:
        self.tape, self.place, self.scalar = tape, place, scalar
        self._shares_memory = False  # as a plain array would, with a slice or with its base

    @property
    def size(self) -> int:
        return self.tape.operations[self.place].size

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.scalar else (self.size,)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> Expression:
        return self

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Expression]:
        return (self[i] for i in range(self.size))

    def __repr__(self) -> str:
        return f"<traced vector of {self.size}>"

    def copy(self) -> Expression:
        return Expression(self.tape, self.place, self.scalar)

    def __getitem__(self, index: Any) -> Expression:
        if is_traced(index):
            _refuse("indexing by the state")()
        everything = np.arange(self.size)
        try:
            rows = everything[index]
        except IndexError as error:
            raise ProblemError(f"bad index into a vector of {self.size}: {error}") from None
        if rows.ndim > 1:
            raise ProblemError(f"indexing must give a vector, but gives shape {rows.shape}")
        flat = np.atleast_1d(rows)
        part = self.tape.record("pick", len(flat), self, constant=flat, scalar=rows.ndim == 0)
        if np.may_share_memory(rows, everything):
            self._shares_memory = part._shares_memory = True
        return part

    def __add__(self, other: Any) -> Expression:
        return self._summed("add", other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expression:
        return self._summed("subtract", other)

    def __rsub__(self, other: Any) -> Expression:
        return self.tape.lift(other) - self

    def _summed(self, kind: Kind, other: Any) -> Expression:
        other = self.tape.lift(other)
        size = _common_size("add", self.size, other.size)
        return self.tape.record(kind, size, self, other, scalar=self.scalar and other.scalar)

    def __neg__(self) -> Expression:
        return self.tape.record("negate", self.size, self, scalar=self.scalar)

    __pos__ = copy

    def __mul__(self, other: Any) -> Expression:
        return self._scaled("multiply", other, "multiplying two traced values (*)")

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        return self._scaled("divide", other, "dividing by a traced value (/)")

    def _scaled(self, kind: Kind, other: Any, nonlinear: str) -> Expression:
        if is_traced(other):
            _refuse(nonlinear)()
        factor = as_array(other, "a factor in the step")
        if factor.ndim > 1:
            raise ProblemError("* and / work entry by entry; multiply by a matrix with @")
        if kind == "divide" and not factor.all():
            raise ProblemError("step divides by zero")
        size = _common_size("multiply", self.size, factor.size)
        scalar = self.scalar and factor.ndim == 0
        return self.tape.record(kind, size, self, constant=factor.reshape(-1, 1), scalar=scalar)

    def __rmatmul__(self, other: Any) -> Expression:
        matrix = Matrix.of(_constant(other), _MATRIX)
        if len(matrix.shape) not in (1, 2) or matrix.shape[-1] != self.size:
            raise ProblemError(
                f"step multiplies a matrix of shape {matrix.shape} with a vector of {self.size}"
            )
        is_row = len(matrix.shape) == 1
        size = 1 if is_row else matrix.shape[0]
        check_limit("the size of a vector in the step", size, MAX_DIMENSION)
        return self.tape.record("product", size, self, constant=matrix, scalar=is_row)

    def __matmul__(self, other: Any) -> Expression:
        matrix = other if sparse.issparse(other) else as_array(_constant(other), _MATRIX)
        return self.__rmatmul__(matrix.T)

    dot = __matmul__

    def sum(self, axis: int | None = None) -> Expression:
        return self.__rmatmul__(np.ones(self.size))

    def mean(self, axis: int | None = None) -> Expression:
        return self.sum() / self.size

    def _become(self, value: Expression) -> Expression:
        """Update in place, so that every other name for this vector sees it, as with an array."""
        if self.scalar:
            return value
        if self._shares_memory:
            raise ProblemError(
                "step updates a slice, or a vector that was sliced, in place; write v = v + ... "
                "instead of v += ..."
            )
        self.place = value.place
        return self

    def __iadd__(self, other: Any) -> Expression:
        return self._become(self + other)

    def __isub__(self, other: Any) -> Expression:
        return self._become(self - other)

    def __imul__(self, other: Any) -> Expression:
        return self._become(self * other)

    def __itruediv__(self, other: Any) -> Expression:
        return self._become(self / other)

    def __imatmul__(self, other: Any) -> Expression:
        return self._become(self @ other)

    __setitem__ = _refuse("assigning to entries (z[i] = ...)")
    __rtruediv__ = _refuse("dividing by a traced value (/)")
    __pow__ = __rpow__ = _refuse("a power (**)")
    __floordiv__ = __rfloordiv__ = _refuse("floor division (//)")
    __mod__ = __rmod__ = _refuse("a remainder (%)")
    __abs__ = _refuse("abs")
    __round__ = _refuse("round")
    __bool__ = _refuse("branching on the state (if, and, or)")
    __float__ = __int__ = __index__ = _refuse("converting to a number (float, int, math.*)")
    __lt__ = __le__ = __gt__ = __ge__ = _refuse("a comparison (<, >, max, min)")
    __eq__ = __ne__ = _refuse("a comparison (==, !=)")

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and callable(getattr(np.ndarray, name, None)):
            return _refuse(f"the array method .{name}()")
        raise AttributeError(f"a traced vector has no attribute {name!r}")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        # SciPy hands `sparse @ expression` back to us only if it sees a single object. Any other
        # caller would take that object for one number, and `np.asarray(z).sum()` would be `z`.
        for_scipy = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._")
        if dtype not in (None, object) or not (self.scalar or for_scipy):
            raise NonlinearError(
                "a traced vector cannot become a NumPy array, as in np.asarray(z), A.dot(z) or "
                "np.r_[z, x]. Use it as it is: write A @ z, z.copy() or fov.stack(z, x)"
            )
        box = np.empty((), dtype=object)
        box[()] = self
        return box

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = _UFUNC_METHODS.get(ufunc)
        if "out" in options:
            _refuse("updating a plain array in place (+=, out=)")()
        if name is None or method != "__call__" or options:
            return _refuse(f"numpy.{ufunc.__name__}")()
        if inputs[0] is self:
            return getattr(self, f"__{name}__")(*inputs[1:])
        return getattr(self, f"__r{name}__")(inputs[0])

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if not options and len(args) == 1:
            if function in (np.concatenate, np.hstack):
                return concatenate(self.tape, args[0])
            if function in (np.sum, np.mean, np.copy):
                return getattr(self, function.__name__)()
            if function in (np.zeros_like, np.ones_like, np.shape, np.size, np.ndim):
                return function(np.zeros(self.shape))
        if function is np.dot and len(args) == 2:
            return self @ args[1] if args[0] is self else self.__rmatmul__(args[0])
        return _refuse(f"{function.__module__}.{function.__name__}")()


_UFUNC_METHODS: dict[np.ufunc, str] = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.true_divide: "truediv",
    np.matmul: "matmul",
    np.negative: "neg",
    np.positive: "pos",
}


def find_tape(*values: Any) -> Tape | None:
    """Return the tape of the first expression among the values, or inside them."""
    for value in values:
        if isinstance(value, Expression):
            return value.tape
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = list(value.flat)
        if isinstance(value, list | tuple) and (tape := find_tape(*value)):
            return tape
    return None


def is_traced(value: Any) -> bool:
    return find_tape(value) is not None


def concatenate(tape: Tape, values: Iterable[Any]) -> Expression:
    parts = [tape.lift(value) for value in values]
    if len(parts) == 1:
        return Expression(tape, parts[0].place)
    return tape.record("join", sum(part.size for part in parts), *parts)


def _constant(matrix: Any) -> Any:
    if is_traced(matrix):
        _refuse("multiplying two traced values (@)")()
    return matrix


def _common_size(verb: str, left: int, right: int) -> int:
    if left != right and 1 not in (left, right):
        raise ProblemError(f"step tries to {verb} vectors of {left} and {right} entries")
    return right if left == 1 else left
