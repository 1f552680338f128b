"""What a verified bracket is compared with: the sample maximum, and performance estimation."""

from pyomo_fov.baselines._pep import PepBound, pep
from pyomo_fov.baselines._sampling import sample_maximum

__all__ = ["PepBound", "pep", "sample_maximum"]
