"""The theorems for gradient methods, on random weights, steps, starts, limits and errors."""

from unittest import mock

import numpy as np
import pytest

from pyomo_fov._rates.provers import scheduled
from pyomo_fov._rates.theorems.gradient_constants import Descent
from tests.soundness.descent_judge import judge_descent, judge_schedule, schedule_ratios


def test_no_run_is_above_a_bound_and_some_come_close():
    ratios = [found for seed in range(24) for found in judge_descent(seed)]
    for kind in ("residual", "change", "measure"):
        assert 0.3 < np.max([ratio for name, ratio in ratios if name == kind]) <= 1


@pytest.mark.parametrize(("name", "value"), [("noise", np.full(2, 1e-15)), ("radius", 1e-3)])
def test_the_judge_notices_a_wrong_constant(name, value):
    with mock.patch.object(Descent, name, value):
        assert any(ratio > 1 for seed in range(1, 60, 2) for _, ratio in judge_descent(seed))


def test_no_run_of_a_schedule_is_above_its_bound_and_some_come_close():
    assert 0.1 < np.concatenate([schedule_ratios(seed) for seed in range(16)]).max() <= 1


@pytest.mark.filterwarnings("ignore::pyomo_fov.VerificationWarning")
def test_the_judge_notices_a_schedule_without_rounding():
    def is_faulty(seed):
        try:
            return bool(list(judge_schedule(seed)))
        except AssertionError:  # a run of the search's own has contradicted it
            return True

    with mock.patch.object(scheduled, "_SUMS_IN_A_STEP", 0):
        assert any(map(is_faulty, range(30)))
