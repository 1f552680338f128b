"""A quick share of the cases on claims other than a bracket."""

import pytest

from tests.soundness.judge import OTHER_WAYS, judge_seed


@pytest.mark.parametrize(
    ("seed", "way"),
    [(93, "smallest K"), (88, "resume")],
    ids=["a set of one point crashed SciPy", "a set far from zero was refused as too thin"],
)
def test_a_case_that_once_showed_a_fault(seed, way):
    assert judge_seed([way], seed)[0][2].faults == []


@pytest.mark.parametrize("way", OTHER_WAYS)
@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_claim_is_right(seed, way):
    ((_, _, findings),) = judge_seed([way], seed)
    assert findings.faults == []
