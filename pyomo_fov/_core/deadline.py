"""A point in time that long loops look at."""

from __future__ import annotations

import math
import time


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


NEVER = Deadline()
