"""Share a time budget among the measurements, and keep each one as soon as it is made."""

from __future__ import annotations

import dataclasses
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pyomo_fov as fov
from benchmarks.experiments.instances import Instance
from pyomo_fov import baselines

Record: TypeAlias = dict[str, Any]
Records: TypeAlias = dict[tuple[str, str], Record]  # by instance and kind

COMPARED = ("lasso-15x20-ista", "flow-pdhg", "quadcopter-rho1")  # under all three strategies
_PEP_GRID = (1, 2, 3, 5, 7, 10, 13, 16, 20, 25, 30, 35, 40, 50, 60, 70)
_PEP_GROWTH = 4  # an SDP's time grows with about this power of K


class Task(NamedTuple):
    instance: Instance
    kind: str
    weight: float
    measure: Callable[[fov.VerificationProblem, float], Record]


def plan(instances: list[Instance], workers: int) -> list[Task]:
    """List the tasks. Time that one leaves unused goes to those after it."""
    everyone, compared = instances, [i for i in instances if i.name in COMPARED]
    rated = [i for i in instances if i.has_rate]
    kinds: list[tuple[str, float, list[Instance], Callable[..., Record]]] = [
        ("samples", 0.1, everyone, _samples),
        ("auto", 24, everyone, partial(_verify, workers=workers)),
        ("theory", 3, rated, partial(_paper, without=["witness_search", "cuts", "milp", "obbt"])),
        ("theory-obbt", 4, rated, partial(_paper, without=["witness_search", "cuts", "milp"])),
        ("vanilla", 15, compared, partial(_verify, strategy="vanilla")),
        ("paper", 15, compared, _paper),
        ("radius", 18, [i for i in instances if i.radius_of == i.name], _radius),
        ("pep", 17, everyone, _pep),
    ]
    return [Task(i, kind, weight, how) for kind, weight, group, how in kinds for i in group]


def measure(tasks: list[Task], budget: float, folder: Path) -> Records:
    """Run the tasks that the folder does not hold yet, and return the records of all."""
    records: Records = {}
    weight_left = sum(task.weight for task in tasks)
    for task in tasks:
        path = folder / f"{task.instance.name}.{task.kind}.json"
        if not path.exists():
            seconds, started = max(budget, 0) * task.weight / weight_left, time.monotonic()
            print(f"{task.instance.name}: {task.kind}, {seconds:.1f} s", file=sys.stderr)
            record = task.measure(task.instance.problem, seconds)
            _write(path, {**record, "allowed": seconds, "spent": time.monotonic() - started})
        record = records[task.instance.name, task.kind] = json.loads(path.read_text())
        budget, weight_left = budget - record["spent"], weight_left - task.weight
    return records


def _write(path: Path, record: Record) -> None:
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps(record))
    unfinished.replace(path)


def _samples(problem: fov.VerificationProblem, seconds: float) -> Record:
    return {"maximum": baselines.sample_maximum(problem).tolist()}


def _verify(problem: fov.VerificationProblem, seconds: float, **options: Any) -> Record:
    closed_at: dict[int, float] = {}

    def note_closed(result: fov.Result) -> None:
        for certificate in result:
            if certificate.closed:  # its own time moves on if the bracket narrows further
                closed_at.setdefault(certificate.iteration, certificate.seconds)

    result = fov.verify(problem, time_limit=seconds, on_progress=note_closed, **options)
    note_closed(result)
    if any(certificate.status == "interrupted" for certificate in result):
        raise KeyboardInterrupt
    return {
        "lower": [c.lower for c in result],
        "upper": [c.upper for c in result],
        "closed": [c.closed for c in result],
        "seconds": [closed_at.get(c.iteration) for c in result],
        "shares": [result.statistics.get(f"theory_share_{c.iteration}") for c in result],
    }


_paper = partial(_verify, strategy="paper")


def _radius(problem: fov.VerificationProblem, seconds: float) -> Record:
    try:
        return dataclasses.asdict(fov.radius(problem, time_limit=seconds))
    except fov.ProblemError as error:
        return {"error": str(error)}


def _pep(problem: fov.VerificationProblem, seconds: float) -> Record:
    """Solve for a radius of 1, since the bound is proportional to it, while the next K fits."""
    end = time.monotonic() + seconds
    baselines.pep(problem, 1, radius=1)  # so that no timing includes the imports
    solved = [baselines.pep(problem, 1, radius=1)]
    for K in _PEP_GRID[1:]:
        left, last = end - time.monotonic(), solved[-1]
        expected = last.seconds * (K / last.iteration) ** _PEP_GROWTH if K > 5 else 0.0
        if (problem.iterations or 0) < K or expected >= left:
            break
        solved.append(baselines.pep(problem, K, radius=1, time_limit=left))
    return {"bounds": [dataclasses.asdict(bound) for bound in solved]}


def solved_peps(instance: Instance, records: Records, radius: str) -> list[Record]:
    """Return the SDPs that gave a bound, scaled to the `"euclidean"` or the `"found"` radius."""
    size = records[instance.radius_of, "radius"].get(radius)
    return [
        {**pep, "bound": size * pep["bound"], "scaled": size * pep["scaled"]}
        for pep in records[instance.name, "pep"]["bounds"]
        if size and pep["status"] == "solved"
    ]


def closed_through(record: Record) -> int:
    return [*record["closed"], False].index(False)
