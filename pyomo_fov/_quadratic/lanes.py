"""A row of 24 `float32` as three machine vectors, for compiled code.

Numba vectorises long loops only. With this type, `a * load(rows, i) + b` is three instructions.
Numba's cache does not watch this file, so clear `__pycache__` after changing it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers leave out the first argument

_PARTS, _LENGTH = 3, 8
WIDTH = _PARTS * _LENGTH
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), _LENGTH), ir.IntType(32)
_ROW = ir.ArrayType(_VECTOR, _PARTS)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _ROW))


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return rows of lanes, none of whose vectors straddles two cache lines."""
    size = WIDTH * int(np.prod(shape))
    flat = np.zeros(size + _LENGTH, np.float32)
    first = -flat.ctypes.data // flat.itemsize % _LENGTH
    return flat[first : first + size].reshape(*shape, WIDTH)


def _addresses(context: Any, builder: Any, kind: Any, rows: Any, index: Any) -> list[Any]:
    data = context.make_array(kind)(context, builder, rows).data
    row = builder.gep(data, [builder.mul(index, index.type(WIDTH))])
    firsts = (builder.gep(row, [_INDEX(i * _LENGTH)]) for i in range(_PARTS))
    return [builder.bitcast(first, _VECTOR.as_pointer()) for first in firsts]


def _joined(builder: Any, vectors: Iterable[Any]) -> Any:
    row = _ROW(None)
    for i, vector in enumerate(vectors):
        row = builder.insert_value(row, vector, i)
    return row


def _parts(builder: Any, row: Any) -> list[Any]:
    return [builder.extract_value(row, i) for i in range(_PARTS)]


def _picked(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, _LENGTH)(places))


def _is_rows(kind: Any) -> bool:
    return bool(kind == types.Array(types.float32, 2, "C"))


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, rows, *values)
        return _joined(builder, [builder.load(each, align=4) for each in addresses])

    return (_LANES(rows, types.intp), code) if _is_rows(rows) else None


@intrinsic
def store(_: Any, rows: Any, index: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, rows, *values[:2])
        for vector, address in zip(_parts(builder, values[2]), addresses, strict=True):
            builder.store(vector, address, align=4)

    return (types.void(rows, types.intp, _LANES), code) if _is_rows(rows) else None


@intrinsic
def filled(_: Any, number: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], _INDEX(0))
        return _joined(builder, [_picked(builder, first, [0] * _LENGTH)] * _PARTS)

    return _LANES(types.float32), code


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = reduce(builder.fadd, _parts(builder, values[0]))
        for reach in (4, 2, 1):
            sums = builder.fadd(sums, _picked(builder, sums, [i ^ reach for i in range(_LENGTH)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_LANES), code


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def lane_by_lane(_: Any, left: Any, right: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(*(_parts(builder, each) for each in values), strict=True)
            emit = getattr(builder, instruction)
            return _joined(builder, [emit(*pair, flags=["contract"]) for pair in pairs])

        return _LANES(_LANES, _LANES), code

    @overload(operation)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if right != _LANES:
            return None
        if left == _LANES:
            return lambda left, right: lane_by_lane(left, right)
        return lambda left, right: lane_by_lane(filled(left), right)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
