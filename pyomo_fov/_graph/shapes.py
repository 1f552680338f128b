"""Let a step see a matrix or a number, where the rest of the package sees a flat vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_fov._graph.expression import unwrapped

Shape = tuple[int, ...] | None  # None for a vector


class _Number(np.ndarray):
    """A vector of one entry that `float` and `math.sqrt` accept too."""

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())


def shape_of(part: Any) -> Shape:
    """A single row or column counts as a vector."""
    shape = (
        np.shape(part) if isinstance(part, np.ndarray | np.generic | list | float | int) else (1,)
    )
    return None if len(shape) == 1 or (len(shape) == 2 and 1 in shape) else shape


def reading_shapes(function: Callable[..., Any], states: int, shapes: Sequence[Shape]) -> Any:
    """Wrap a function whose first few arguments are states."""

    def shaped(part: Any, shape: Shape) -> Any:
        if shape == ():
            part = unwrapped(part)
            return part.view(_Number) if isinstance(part, np.ndarray) else part
        return part if shape is None else part.reshape(shape)

    def whole(state: Any) -> Any:
        if isinstance(state, tuple):
            return tuple(map(shaped, state, shapes))
        return shaped(state, shapes[0])

    def wrapped(*arguments: Any) -> Any:
        return function(*map(whole, arguments[:states]), *arguments[states:])

    wrapped.__name__ = getattr(function, "__name__", "step")
    return wrapped
