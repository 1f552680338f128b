"""The questions that people put to `verify`: how many iterations, which setting, how far off."""

from pyomo_fov._questions.answers import Candidate, IterationLimit, Tuning

__all__ = ["Candidate", "IterationLimit", "Tuning"]
