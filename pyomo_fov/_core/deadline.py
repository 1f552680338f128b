"""A point in time that long loops look at."""

from __future__ import annotations

import math
import time
from contextvars import ContextVar

# A command's time limit also covers loading, reading its files and writing them.
seconds_spent_outside: ContextVar[float] = ContextVar("seconds_spent_outside", default=0.0)


class Deadline:
    """Ends `seconds` from now, or never. It belongs to one process: send seconds to a worker."""

    def __init__(self, seconds: float | None = None) -> None:
        self._started = time.monotonic()
        self._seconds = math.inf if seconds is None else seconds

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        return max(self._seconds - self.elapsed, 0.0)

    @property
    def passed(self) -> bool:
        return self.elapsed >= self._seconds

    def share(self, fraction: float) -> Deadline:
        """Return an earlier deadline, after this fraction of the remaining time."""
        return Deadline(fraction * self.remaining)


def for_a_call(time_limit: float | None) -> Deadline:
    if time_limit is None:
        return Deadline()
    return Deadline(time_limit - min(seconds_spent_outside.get(), time_limit / 2))


NEVER = Deadline()
