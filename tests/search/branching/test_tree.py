"""How far the first tree takes its pieces to be from closing the last K."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_fov._search.branching.tree import FirstTree


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bound", "target", "excess"),
    [(8, 2, math.log(4)), (1, 2, 0), (1e300, 1e-100, 400 * math.log(10)), (1, math.inf, math.inf)],
)
def test_the_excess_is_a_logarithm_that_does_not_overflow(bound, target, excess):
    table = SimpleNamespace(upper=np.zeros((1, 2)), targets=np.array([target], dtype=float))
    piece = SimpleNamespace(bounds=np.array([bound], dtype=float), objectives=np.array([0]))
    assert FirstTree._last_excess(SimpleNamespace(_table=table), [piece]) == pytest.approx(excess)
