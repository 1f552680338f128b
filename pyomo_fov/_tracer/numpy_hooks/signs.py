"""`sign`, `abs` and comparisons, in the patterns that make a continuous function of them.

A sign or a comparison jumps, so neither is a value. Each waits to see what is done with it.
"""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from pyomo_fov._graph.piecewise import Piecewise
from pyomo_fov._tracer.arithmetic import entrywise
from pyomo_fov._tracer.expression import Expression, Traced, is_traced, lift, record
from pyomo_fov._tracer.refusals import refuse

Chain = tuple[tuple[np.ufunc, Any, bool], ...]  # a function, a constant, and if that comes first


class OfAbs(Expression):
    """A function of `abs(base)`. It goes on the tape only if a sign does not take it over."""

    def __init__(self, base: Expression, chain: Chain = ()) -> None:
        self.base, self.chain = base.copy(), chain
        super().__init__(base.tape, self._recorded, base.shape)

    def then(self, ufunc: np.ufunc, constant: Any, is_first: bool) -> OfAbs:
        return OfAbs(self.base, (*self.chain, (ufunc, np.array(constant, dtype=float), is_first)))

    def of(self, size: Any) -> Any:
        for ufunc, constant, is_first in self.chain:
            size = ufunc(constant, size) if is_first else ufunc(size, constant)
        return size

    def _recorded(self) -> int:
        return self.of(entrywise(self.tape, "clip", self.base, -self.base, np.inf)).place  # type: ignore[no-any-return]


class Sign(Traced):
    def __init__(self, base: Expression, factor: Any = 1.0) -> None:
        self.tape, self.base, self.factor = base.tape, base.copy("K"), factor

    @property
    def stand_in(self) -> Any:
        return self.base.stand_in * self.factor

    def expression(self) -> NoReturn:
        refuse(
            "numpy.sign, which jumps,",
            "It can only multiply a function of abs of the same value that is 0 at 0, as in "
            "np.sign(v) * np.maximum(np.abs(v) - t, 0). If t is traced, write "
            "v - np.clip(v, -t, t)",
        )

    def times(self, other: Any) -> Any:
        if not is_traced(other):
            return Sign(self.base, self.factor * np.array(other, dtype=float))
        v = self.base
        is_of_it = isinstance(other, OfAbs) and other.is_pending and are_alike(v, other.base)
        if not is_of_it or np.any(other.of(np.zeros(v.shape))):
            self.expression()
        odd = _odd(v, other)
        return odd if np.ndim(self.factor) == 0 and self.factor == 1 else self.factor * odd


def _odd(v: Expression, even: OfAbs) -> Any:
    """The two usual cases are one unit each."""
    match even.chain:
        case [(np.subtract, t, False), (np.maximum, floor, _)] if not floor.any():
            function = Piecewise.soft_threshold(np.broadcast_to(t, v.shape).flatten())
            return record(v.tape, "units", v.shape, v, constant=function)
        case [(np.minimum, limit, _)]:
            return np.clip(v, -limit, limit)
    return even.of(np.maximum(v, 0)) - even.of(np.maximum(-v, 0))


class Comparison(Traced):
    """`larger > smaller`. Which way a tie goes makes no difference to what is accepted."""

    def __init__(self, larger: Expression, smaller: Expression) -> None:
        self.tape, self._sides = larger.tape, (larger.copy("K"), smaller.copy("K"))

    @property
    def stand_in(self) -> Any:
        return np.greater(*(side.stand_in for side in self._sides))

    def expression(self) -> NoReturn:
        refuse(
            "a comparison (<, >, if, max, min)",
            "Write np.maximum, np.minimum, np.clip or fov.soft_threshold; they can be traced",
        )

    def choose(self, if_true: Any, if_false: Any) -> Any:
        chosen: Any = [lift(self.tape, each) for each in (if_true, if_false)]
        for ufunc, sides in ((np.maximum, self._sides), (np.minimum, self._sides[::-1])):
            if all(map(are_alike, chosen, sides)):
                found = ufunc(*chosen)  # a constant side may be larger than what is chosen
                shape = np.broadcast_shapes(np.shape(found), *(side.shape for side in sides))
                return found if shape == np.shape(found) else np.broadcast_to(found, shape).copy()
        return self.expression()


def are_alike(first: Expression, second: Expression) -> bool:
    if first.known is not None and second.known is not None:
        return bool((first.known == second.known).all())
    return first.shape == second.shape and first.tape.are_alike(first.place, second.place)
