"""What each of NumPy's functions does to a traced array."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import as_array
from pyomo_fov._core.errors import NonlinearError
from pyomo_fov._tracer.arithmetic import entrywise, product, scaled
from pyomo_fov._tracer.expression import Expression, is_traced, lift, on_numbers, unwrapped
from pyomo_fov._tracer.numpy_hooks import linear_calls
from pyomo_fov._tracer.numpy_hooks.layouts import as_view, laid_out, on_stand_ins
from pyomo_fov._tracer.numpy_hooks.signs import Comparison, OfAbs, Sign
from pyomo_fov._tracer.refusals import refuse
from pyomo_fov._tracer.shapes import is_number
from pyomo_fov._tracer.sorting import in_order, largest_of

_AFTER_ABS = (np.add, np.subtract, np.multiply, np.true_divide, np.maximum, np.minimum)
_REDUCTIONS: dict[tuple[np.ufunc, str], Any] = {
    (np.add, "reduce"): np.sum,
    (np.add, "accumulate"): np.cumsum,
    (np.maximum, "reduce"): np.max,
    (np.minimum, "reduce"): np.min,
}
_NO_VALUE = np._NoValue  # type: ignore[attr-defined]
_DEFAULTS = {"where": True, "initial": _NO_VALUE, "dtype": None}
_BY_NAME = ("dtype", "out", "returned")
_UNSIGNED = {np.concatenate: "arrays axis out", np.empty_like: "prototype dtype order subok shape"}
_AT_TIMES_VIEWS = (np.diag, np.einsum)


def call_ufunc(tape: Any, ufunc: np.ufunc, method: str, given: Any, options: dict[str, Any]) -> Any:
    (out,), inputs = options.pop("out", (None,)), unwrapped(given)
    options = _without_defaults(options)
    if not is_traced(inputs):
        return _untraced(getattr(ufunc, method), given, options, out)
    if (ufunc, method) in _REDUCTIONS:
        result = _REDUCTIONS[ufunc, method](lift(tape, inputs[0]), **{"axis": 0, **options})
    elif method == "outer" and not options:
        left, right = (lift(tape, each) for each in inputs)
        result = ufunc(left.reshape(left.shape + (1,) * right.ndim), right)
    elif method != "__call__" or options or ufunc not in _UFUNCS:
        how = "" if method == "__call__" else f".{method}"
        refuse(f"numpy.{ufunc.__name__}{how}{' with ' * bool(options)}{', '.join(options)}")
    else:
        result = _after_abs(ufunc, inputs) if ufunc in _AFTER_ABS else None
        result = _UFUNCS[ufunc](tape, *inputs) if result is None else result
        result = laid_out(result, ufunc, inputs, {})
        if isinstance(result, Expression) and result.shape == (1,):
            result.is_number = all(map(is_number, given))
    return _stored(result, out)


def call_function(tape: Any, function: Any, given: Any, named: Mapping[str, Any]) -> Any:
    given, named = _by_name(function, given, named)
    out, named = named.pop("out", None), _without_defaults(named)
    if function in _ON_ARRAYS:  # these may change or share their argument, even a constant one
        return _ON_ARRAYS[function](tape, *given, **named)
    view = as_view(function, given, named) if function in _AT_TIMES_VIEWS else None
    if view is not None:
        return _stored(view, out)
    args, options = unwrapped(given), {name: unwrapped(each) for name, each in named.items()}
    if not is_traced([args, *options.values()]):
        return _untraced(function, given, named, out)
    handler = _FUNCTIONS.get(function) or linear_calls.handler_for(function)
    if handler is None or options.keys() & _DEFAULTS.keys():
        refuse(f"{function.__module__}.{function.__name__}")
    return _stored(laid_out(handler(tape, *args, **options), function, args, options), out)


def _by_name(function: Any, args: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Name the arguments from `dtype` or `out` on, so that none is overlooked."""
    names = _positional(function)
    first = min((names.index(each) for each in _BY_NAME if each in names), default=len(args))
    return args[:first], {**dict(zip(names[first:], args[first:], strict=False)), **options}


@cache
def _positional(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a compiled function in an older NumPy
        return _UNSIGNED.get(function, "").split()
    return [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]


def _without_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    def is_default(name: str, value: Any) -> bool:
        if name == "dtype":
            return bool(np.dtype(value) == float)
        return value is _NO_VALUE or (name in _DEFAULTS and value is _DEFAULTS[name])

    return {name: value for name, value in options.items() if not is_default(name, value)}


def _untraced(function: Any, args: Any, options: Mapping[str, Any], out: Any) -> Any:
    if out is None or "where" not in options:
        return _stored(on_numbers(function, *args, **options), out)
    if is_traced(unwrapped(out)):
        refuse("where= with a traced out=", "Write out[mask] = values[mask]")
    return on_numbers(function, *args, **options, out=out)


def _stored(result: Any, out: Any) -> Any:
    if out is None:
        return result
    if is_traced(result) and not isinstance(out, Expression) and out.dtype != object:
        raise NonlinearError(
            "a traced value cannot go into a plain array that the step did not make (+=, out=). "
            "Write w = w + v, or make the array with np.zeros_like(z)"
        )
    out[...] = result
    return out


def _after_abs(ufunc: np.ufunc, inputs: Any) -> OfAbs | None:
    for (value, constant), is_first in ((inputs, False), (inputs[::-1], True)):
        if isinstance(value, OfAbs) and value.is_pending and not is_traced(constant):
            is_allowed = not (is_first and ufunc is np.true_divide)
            if is_allowed and np.shape(constant) in ((), (1,), value.shape[-1:], value.shape):
                return value.then(ufunc, constant, is_first) if value.ndim else None
    return None


def _multiply(tape: Any, left: Any, right: Any) -> Any:
    for one, other in ((left, right), (right, left)):
        if isinstance(one, Sign):
            return one.times(other)
        if isinstance(one, Comparison):
            return one.choose(other, 0.0)
    return scaled(tape, "multiply", *((left, right) if is_traced(left) else (right, left)))


def _extreme(is_maximum: bool, tape: Any, left: Any, right: Any) -> Expression:
    value, limit = (left, right) if is_traced(left) else (right, left)
    return entrywise(tape, "clip", value, *((limit, np.inf) if is_maximum else (-np.inf, limit)))


def _clip(tape: Any, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    lower, upper = named.get("min", a_min), named.get("max", a_max)
    if isinstance(a, OfAbs) and not (lower is None and upper is None):
        a = a if lower is None else np.maximum(a, lower)
        return a if upper is None else np.minimum(a, upper)
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return entrywise(tape, "clip", a, lower, upper)


def _copy_sign(tape: Any, size: Any, signed: Any) -> Any:
    last = size.chain[-1] if isinstance(size, OfAbs) and size.chain else None
    if last is None or last[0] is not np.maximum or (last[1] < 0).any():
        refuse("numpy.copysign", "Write np.sign(v) * np.maximum(np.abs(v) - t, 0) for a threshold")
    return Sign(lift(tape, signed)).times(size)


def _power(tape: Any, value: Any, exponent: Any) -> Expression:
    if is_traced(exponent) or np.ndim(exponent) or exponent != 1:
        refuse("a power (**)")
    return lift(tape, value).copy()


def _where(tape: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    if isinstance(condition, Comparison):
        return condition.choose(if_true, if_false)
    if is_traced(condition):
        refuse("numpy.where with a traced condition")
    return linear_calls.relabelled(
        tape, lambda pair: np.where(condition, *pair), [if_true, if_false]
    )


def _largest(sign: int, tape: Any, a: Any, axis: int | None = None, keepdims: Any = False) -> Any:
    value: Any = lift(tape, a)
    lined_up = value.reshape(-1) if axis is None else np.moveaxis(value, axis, 0)
    found = largest_of(lined_up) if sign > 0 else -largest_of(-lined_up)
    return found.reshape(np.zeros(value.shape).max(axis, keepdims=keepdims).shape)[()]


def _sort(tape: Any, a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    value: Any = lift(tape, a)
    value, axis = (value.reshape(-1), 0) if axis is None else (value, axis)
    return np.moveaxis(in_order(np.moveaxis(value, axis, 0)), 0, axis)


def _norm(tape: Any, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (1, np.inf) or not (np.ndim(x) == 1 or isinstance(axis, int)):
        refuse(
            "this numpy.linalg.norm",
            "A vector's 1-norm and inf-norm can be traced. To bound a residual's 2-norm, return "
            "the vector and give the problem norm=2",
        )
    return (np.sum if ord == 1 else np.max)(np.abs(x), axis=axis, keepdims=keepdims)


def _like(fill: Any, tape: Any, a: Any, *given: Any, shape: Any = None, **named: Any) -> Any:
    """The new array is traced, so that the step can fill it."""
    fill = named.get("fill_value", *given[:1]) if fill is None else fill
    shape = np.shape(lift(tape, a)) if shape is None else shape
    if named.get("dtype") is not None:
        return np.full(shape, fill, dtype=named["dtype"])
    plain = on_stand_ins(np.zeros_like, [a], {"order": named.get("order", "K"), "shape": shape})
    made = lift(tape, np.zeros(shape)).laid_out_as(plain)
    made[...] = fill if is_traced(fill) else as_array(fill, "a filling", infinite=True)
    return made


def _of_shape(function: Any, tape: Any, a: Any, *rest: Any) -> Any:
    return function(np.zeros(lift(tape, a).shape), *rest)


def _copy_to(tape: Any, target: Any, value: Any) -> None:
    _stored(value, target)


_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: lambda tape, a, b: entrywise(tape, "add", a, b),
    np.subtract: lambda tape, a, b: entrywise(tape, "subtract", a, b),
    np.negative: lambda tape, a: entrywise(tape, "negate", a),
    np.multiply: _multiply,
    np.true_divide: lambda tape, a, b: scaled(tape, "divide", a, b),
    np.matmul: product,
    np.power: _power,
    np.sign: lambda tape, a: Sign(lift(tape, a)),
    np.copysign: _copy_sign,
    np.deg2rad: lambda tape, a: a * (np.pi / 180),
    np.rad2deg: lambda tape, a: a * (180 / np.pi),
    **dict.fromkeys((np.positive, np.conjugate), lambda tape, a: lift(tape, a).copy()),
    **dict.fromkeys((np.absolute, np.fabs), lambda tape, a: OfAbs(lift(tape, a))),
    **dict.fromkeys((np.maximum, np.fmax), partial(_extreme, True)),
    **dict.fromkeys((np.minimum, np.fmin), partial(_extreme, False)),
    **dict.fromkeys(
        (np.greater, np.greater_equal), lambda t, a, b: Comparison(lift(t, a), lift(t, b))
    ),
    **dict.fromkeys((np.less, np.less_equal), lambda t, a, b: Comparison(lift(t, b), lift(t, a))),
    np._core.umath.clip: _clip,  # type: ignore[attr-defined]
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.clip: _clip,
    np.where: _where,
    np.sort: _sort,
    np.linalg.norm: _norm,
    **dict.fromkeys((np.max, np.amax), partial(_largest, 1)),
    **dict.fromkeys((np.min, np.amin), partial(_largest, -1)),
}
_ON_ARRAYS: dict[Any, Callable[..., Any]] = {
    np.zeros_like: partial(_like, 0.0),
    np.empty_like: partial(_like, 0.0),
    np.ones_like: partial(_like, 1.0),
    np.full_like: partial(_like, None),
    np.copyto: _copy_to,
    np.copy: lambda tape, a, order="K", subok=False: lift(tape, a).copy(order),
    np.result_type: lambda *_: np.dtype(float),
    **{each: partial(_of_shape, each) for each in (np.shape, np.size, np.ndim, np.isrealobj)},
    **{each: partial(linear_calls.viewed, each) for each in linear_calls.VIEWS},
}
