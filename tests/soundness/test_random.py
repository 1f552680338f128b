"""A quick share of what benchmarks/soundness.py runs."""

import pytest

from tests.soundness.cases import make_case
from tests.soundness.draw import EDGES
from tests.soundness.judge import WAYS, judge

ONCE_FAULTY = {
    "a set whose rows pin an entry was refused as too thin": (759, "rank deficient", "auto"),
    "another such set": (806, "none", "auto"),
    "a witness within the rows' tolerance beat an exact LP bound": (73, "large units", "paper"),
    "a set in mixed units was refused as empty": (361, "mixed units", "auto"),
    "a set whose rows meet in one point was refused": (2038, "mixed units", "auto"),
    "one such point, with a row whose terms are all zero": (7006273, "far from zero", "auto"),
}
ONCE_MISJUDGED = {
    "a witness within the slack of nearly parallel rows": (7574, "quadratic"),
    "the rounding of an ill-conditioned solve": (13604, "quadratic"),
}


@pytest.mark.parametrize("seed", range(len(EDGES), 2 * len(EDGES)))
def test_the_default_strategy_is_right_and_closes(seed):
    findings = judge(make_case(seed), "auto", time_limit=None)
    assert findings.faults + findings.weaknesses == []


@pytest.mark.parametrize(("seed", "way"), list(enumerate(WAYS, start=1000)))
def test_every_way_is_right(seed, way):
    assert judge(make_case(seed), way, time_limit=1).faults == []


@pytest.mark.parametrize(("seed", "edge", "way"), ONCE_FAULTY.values(), ids=ONCE_FAULTY)
def test_a_case_that_once_showed_a_fault(seed, edge, way):
    findings = judge(make_case(seed, edge=edge), way, time_limit=None)
    assert findings.faults + findings.weaknesses == []


@pytest.mark.parametrize(("seed", "way"), ONCE_MISJUDGED.values(), ids=ONCE_MISJUDGED)
def test_the_judge_allows_what_the_manual_does(seed, way):
    assert judge(make_case(seed), way).faults == []


def test_quadratic_pieces_of_a_single_point():
    assert judge(make_case(3288), "quadratic pieces").faults == []


@pytest.mark.parametrize("way", [way for way in WAYS if way.startswith("obbt")])
def test_a_set_of_one_point_is_found_from_a_solvers_coarse_points(way):
    assert judge(make_case(2393), way).faults == []
