"""A job is anything that can be worked on a little at a time.

It hands out tasks and receives their outcomes. `run_job` does the tasks, and a `Scheduler` makes
one job out of several.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo_fov._core.deadline import Deadline

# A rate of gain looks back over a few dozen tasks, since gains come in bursts. But it looks back
# over only a part of a job's life, since the first gains are not repeated.
_LONGEST_MEMORY = 6.0
_SHORTEST_MEMORY = 0.12
_MEMORY_OF_AGE = 0.15
_NO_GAIN = 1e-9


@dataclass(eq=False)
class Task:
    """A call of `function(shared, *arguments)` in the pool, or of `function(*arguments)` here.

    Attributes:
        cost: Modelled seconds, which `receive` may correct. With None the clock measures them.
        subject: What the job must remember of the task. It is not sent to a worker.
        is_turn: Whether it runs in this process, where it may change the job and use the pool.
        prepares: Whether its gain comes with later tasks, which should therefore get their turn.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    cost: float | None = None
    subject: Any = None
    is_turn: bool = False
    prepares: bool = False


@dataclass(frozen=True)
class Slot:
    """The room that there is for a task.

    Attributes:
        idle: How many workers have no task. If none, the task would wait in a queue.
        fraction: The part of the time that this job is due.
    """

    deadline: Deadline
    workers: int
    idle: int
    fraction: float = 1.0


class Account:
    """What a job has spent and gained. Shares are multiples of the first job's time.

    Args:
        promise: Its share while it gains as fast as the first job, and before its first task.
        least, most: Limits on its share. The least lets it show that it has begun to gain.
        start_up: The seconds that it must earn before its first task.
        prior: It starts as if it had gained at a rate of 1 for so many seconds.

    Attributes:
        credit: The seconds that it has earned and not yet spent.
    """

    def __init__(
        self,
        promise: float = 1.0,
        least: float = 0.02,
        most: float = math.inf,
        start_up: float = 0.0,
        prior: float = 0.0,
    ) -> None:
        self.promise = promise
        self.least = least
        self.most = most
        self.share = promise
        self.credit = -start_up
        self.spent = 0.0
        self._prior = prior
        self._recent_gain = prior
        self._recent_cost = prior

    @property
    def rate(self) -> float | None:
        """What it has lately gained in a second, if that is known."""
        if not self._recent_cost:
            return None
        return self._recent_gain / self._recent_cost + _NO_GAIN

    def gain(self, amount: float) -> None:
        """Count a gain, in a unit that the jobs of one scheduler have in common."""
        self._recent_gain += amount

    def charge(self, seconds: float) -> None:
        self.credit -= seconds
        self.spent += seconds

    def start_afresh(self) -> None:
        """Forget a poor rate, so that it has its promised share until another task has ended."""
        if self.share < self.promise:
            self._recent_gain = self._prior
            self._recent_cost = self._prior

    def age(self, seconds: float) -> None:
        """Count a finished task towards the rate, and let the earlier ones fade."""
        memory = min(_LONGEST_MEMORY, _SHORTEST_MEMORY + _MEMORY_OF_AGE * self.spent)
        fading = math.exp(-seconds / (memory + self._prior))
        self._recent_gain *= fading
        self._recent_cost = fading * self._recent_cost + seconds


class Job(ABC):
    """Whatever it has found must be valid between any two tasks, and while tasks are out."""

    @cached_property
    def account(self) -> Account:
        return Account()

    def is_wanted(self) -> bool:
        """Say whether more work could help. If not, it is neither asked nor earns time."""
        return True

    @abstractmethod
    def next_task(self, slot: Slot) -> Task | None:
        """Return a task, or None if there is none for now."""

    @abstractmethod
    def receive(self, task: Task, outcome: Any) -> float | None:
        """Take in what a task returned, or `Lost` if its worker kept dying. Return the gain."""
