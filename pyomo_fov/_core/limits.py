"""The largest problems that the package accepts, so that a typo cannot exhaust the machine."""

from pyomo_fov._core.errors import ProblemError

MAX_ITERATIONS = 100_000
MAX_DIMENSION = 4_000  # of the parameter, the state, and every vector in between
MAX_HORIZON = 1_000
MAX_TOTAL_ENTRIES = 5_000_000  # unrolled iterations times the entries of state, units and residual
MAX_GRAPH_BYTES = 1_000_000_000


def check_limit(field: str, value: int, limit: int) -> None:
    """Refuse a size above its limit."""
    if value > limit:
        raise ProblemError(f"{field} is {value:,}, above the limit of {limit:,}")
