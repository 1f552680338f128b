"""Inner loops that Numba compiles, once they have had enough work to be worth the wait.

Until then the interpreter runs the same function, so a small problem neither compiles nor imports
Numba. There is no fast-math, so both give the same bits and every rounding margin holds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numpy as np

_SECONDS_TO_INTERPRET = 0.12  # for each kernel; about what loading it from Numba's cache takes
_SECONDS_PER_STEP = 3e-7


def compiled(function: Callable[..., Any]) -> Any:
    """Return the function as Numba compiles it at its first call, or loads it from disk."""
    from numba import njit  # slow to import

    try:
        return njit(function, cache=True, error_model="numpy", nogil=True)
    except RuntimeError:  # no folder for the cache can be written
        return njit(function, error_model="numpy", nogil=True)


class Kernel:
    """A function of arrays and numbers that calls no other function of ours.

    Call it with a guess at its number of innermost steps, and then its arguments.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._compiled, self._seconds = function, None, 0.0
        update_wrapper(self, function)

    def __call__(self, steps: float, *arguments: Any) -> Any:
        if self._compiled is None:
            self._seconds += _SECONDS_PER_STEP * steps
            if self._seconds < _SECONDS_TO_INTERPRET:
                with np.errstate(all="ignore"):
                    return self._function(*arguments)
            self._compiled = compiled(self._function)
        return self._compiled(*arguments)  # type: ignore[misc]
