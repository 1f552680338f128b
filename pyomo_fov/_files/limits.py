"""The largest files that the readers accept. Each is checked before the memory is taken."""

from pyomo_fov._core.limits import MAX_DIMENSION

MAX_PROBLEM_BYTES = 32_000_000
MAX_RESULT_BYTES = 256_000_000
MAX_TEXT_ARRAY_BYTES = 64_000_000
MAX_BINARY_ARRAY_BYTES = 256_000_000
MAX_ARRAY_ENTRIES = MAX_DIMENSION**2
MAX_MTX_LINES = 2_000_000
MAX_SAMPLE_LINES = 1_000_000
MAX_CSV_LINES = 3 * MAX_DIMENSION  # leaves room for blank lines
MAX_BRACKETS = 1_000_000  # an empty list takes 3 bytes in a file and over 60 in memory
MAX_NESTING = 16
