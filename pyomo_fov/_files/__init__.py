"""Problem files in, result files out and in again."""

from pyomo_fov._files.problem_file import load
from pyomo_fov._files.result_file import load_result, save_result
from pyomo_fov._search.audit import check

__all__ = ["check", "load", "load_result", "save_result"]
