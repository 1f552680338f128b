"""The questions that people put to `verify`: how many iterations, which setting, how far off."""

from pyomo_fov._questions.answers import Candidate, IterationLimit, Tuning
from pyomo_fov._questions.distance import verify_distance
from pyomo_fov._questions.infeasible import find_infeasible
from pyomo_fov._questions.iterations import smallest_iterations
from pyomo_fov._questions.tuning import tune
from pyomo_fov._questions.warm_start import solution_at

__all__ = [
    "Candidate",
    "IterationLimit",
    "Tuning",
    "find_infeasible",
    "smallest_iterations",
    "solution_at",
    "tune",
    "verify_distance",
]
