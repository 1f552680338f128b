"""Pyomo and CVXPY models in, as families of QPs."""

from pyomo_fov._frontends.cvxpy_model import from_cvxpy
from pyomo_fov._frontends.imported import ImportedModel
from pyomo_fov._frontends.pyomo_model import from_pyomo

__all__ = ["ImportedModel", "from_cvxpy", "from_pyomo"]
