"""The built-in algorithms, each written as a user would write it."""

from pyomo_fov._algorithms.admm import admm
from pyomo_fov._algorithms.douglas_rachford import douglas_rachford
from pyomo_fov._algorithms.gradient import (
    fast_gradient,
    fista,
    gradient_descent,
    ista,
    projected_gradient,
)
from pyomo_fov._algorithms.osqp import osqp
from pyomo_fov._algorithms.pdhg import pdhg

__all__ = [
    "admm",
    "douglas_rachford",
    "fast_gradient",
    "fista",
    "gradient_descent",
    "ista",
    "osqp",
    "pdhg",
    "projected_gradient",
]
