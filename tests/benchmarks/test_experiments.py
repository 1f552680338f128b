import pytest

from benchmarks.experiments import claims
from benchmarks.experiments.instances import instances, orderings
from benchmarks.experiments.measurements import Task, measure, plan, solved_peps


def test_a_stopped_run_resumes_where_it_stopped(tmp_path):
    allowed = []

    def note(problem, seconds):
        allowed.append(seconds)
        return {}

    def stop(problem, seconds):
        raise KeyboardInterrupt

    first = instances(0)[0]
    with pytest.raises(KeyboardInterrupt):
        measure([Task(first, "a", 1, note), Task(first, "b", 3, stop)], tmp_path)
    measure([Task(first, "a", 1, stop), Task(first, "b", 3, note)], tmp_path)
    assert allowed == [1, 3]


def made_up_records():
    """Every bracket is [1, 2] and closed. The SDP gives 3 at K = 1, and is inaccurate at K = 2."""
    problems, records = instances(0), {}
    peps = [
        {"iteration": 1, "status": "solved", "bound": 1.5, "scaled": 0.5, "seconds": 1},
        {"iteration": 2, "status": "inaccurate", "bound": None, "scaled": None, "seconds": 1},
    ]
    for task in plan(problems, orderings(0), time_limit=1, workers=1):
        if task.kind.startswith("below"):
            records[task.instance.name, task.kind] = {"brackets": [(1, 2), (1, 2)], "spent": 1}
            continue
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
    records["quadcopter-rho1", "below-quadcopter-rho10"]["brackets"] = [(1, 2), (1, 9)]
    records["flow-pdhg-momentum", "below-flow-pdhg"]["brackets"] = [(2, 3), (1, 2)]
    verdicts = [line for line in claims.summary(problems, records).split("\n") if "below" in line]
    expected = ["undecided", "undecided", "fails", "undecided", "holds", "undecided", "undecided"]
    assert [line.split()[-2] for line in verdicts] == expected
    assert any("pep has 3" in fault for fault in claims.faults(problems, records))
