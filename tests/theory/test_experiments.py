import pytest

from benchmarks.experiments import claims
from benchmarks.experiments.instances import instances
from benchmarks.experiments.measurements import Task, measure, plan, solved_peps


def test_a_stopped_run_resumes_with_what_is_left_of_the_budget(tmp_path):
    allowed = []

    def note(problem, seconds):
        allowed.append(seconds)
        return {}

    def stop(problem, seconds):
        raise KeyboardInterrupt

    first = instances(0)[0]
    with pytest.raises(KeyboardInterrupt):
        measure([Task(first, "a", 1, note), Task(first, "b", 3, stop)], 100, tmp_path)
    records = measure([Task(first, "a", 1, stop), Task(first, "b", 3, note)], 100, tmp_path)
    assert allowed == [25, 100 - records[first.name, "a"]["spent"]]


def made_up_records():
    """Every bracket is [1, 2] and closed. The SDP gives 3 at K = 1, and is inaccurate at K = 2."""
    problems, records = instances(0), {}
    peps = [
        {"iteration": 1, "status": "solved", "bound": 1.5, "scaled": 0.5, "seconds": 1},
        {"iteration": 2, "status": "inaccurate", "bound": None, "scaled": None, "seconds": 1},
    ]
    for task in plan(problems, workers=1):
        count = task.instance.problem.iterations
        ones, twos = [1.0] * count, [2.0] * count
        run = {"lower": ones, "upper": twos, "closed": [True] * count, "seconds": ones}
        records[task.instance.name, task.kind] = {
            "samples": {"maximum": ones},
            "radius": {"euclidean": 2.0, "found": 1.0},
            "pep": {"bounds": peps},
        }.get(task.kind, {**run, "shares": ones, "spent": 1})
    return problems, records


def test_claims_are_judged_by_brackets_and_conflicts_are_found():
    problems, records = made_up_records()
    assert not list(claims.faults(problems, records))
    assert [pep["bound"] for pep in solved_peps(problems[0], records, "euclidean")] == [3]
    records["quadcopter-rho10", "auto"] |= {"lower": [4.0] * 50, "upper": [5.0] * 50}
    verdicts = [line for line in claims.summary(problems, records).split("\n") if "below" in line]
    assert [line.split()[-2] for line in verdicts] == ["undecided"] * 4 + ["holds"]
    assert any("pep has 3" in fault for fault in claims.faults(problems, records))
