"""The one policy for sharing time between jobs.

Each job earns time in proportion to its share, and the next task goes to the job that is furthest
behind. The first job that is wanted sets the pace. Another's share is the square of what it has
lately gained for its cost, relative to that one. If the tasks state their costs in modelled
seconds, the same run makes the same decisions.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pyomo_fov._core.workers.jobs import Account, Job, Slot, Task

_MOST_LEAD = 16.0  # so that the first job always keeps some time


class Scheduler(Job):
    """Several jobs as one. Of those that are equally far behind, the first in the list goes first.

    A job is also asked while it is in debt, if those before it have no task. One whose work is
    optional should then have none either.
    """

    def __init__(self, jobs: Iterable[Job]) -> None:
        self.jobs = list(jobs)
        self._out: dict[Task, tuple[Job, float]] = {}  # each with what was charged in advance

    def is_wanted(self) -> bool:
        return any(job.is_wanted() for job in self.jobs)

    def next_task(self, slot: Slot) -> Task | None:
        wanted = [job for job in self.jobs if job.is_wanted()]
        accounts = [job.account for job in wanted]
        _set_shares(accounts)
        total = sum(account.share for account in accounts)
        for job in sorted(wanted, key=lambda job: _wait(job.account)):
            task = job.next_task(replace(slot, fraction=slot.fraction * job.account.share / total))
            if task is not None:
                _let_time_pass(accounts, _wait(job.account))
                advance = task.cost or 0.0
                job.account.charge(advance)
                self._out[task] = (job, advance)
                return task
        return None

    def receive(self, task: Task, outcome: Any) -> float | None:
        job, advance = self._out.pop(task)
        gain = job.receive(task, outcome)
        cost = task.cost or 0.0
        job.account.charge(cost - advance)
        if task.prepares:
            job.account.start_afresh()
        else:
            job.account.age(cost)
        job.account.gain(gain or 0.0)
        return gain


def _wait(account: Account) -> float:
    """Return for how long the first job must work until this job is out of debt."""
    return -account.credit / account.share


def _let_time_pass(accounts: list[Account], seconds: float) -> None:
    for account in accounts:
        account.credit += account.share * max(seconds, 0.0)


def _set_shares(accounts: list[Account]) -> None:
    pace = accounts[0].rate if accounts else None
    for account in accounts:
        lead = account.rate / pace if account.rate and pace else 1.0
        share = account.promise * min(lead**2, _MOST_LEAD)
        account.share = min(max(share, account.least), account.most)
