"""Families of QPs and LPs, as checked data."""

from pyomo_fov._problems.cone import cone_qp
from pyomo_fov._problems.lasso import Lasso, lasso
from pyomo_fov._problems.mpc import mpc
from pyomo_fov._problems.qp import QP, qp

__all__ = ["QP", "Lasso", "cone_qp", "lasso", "mpc", "qp"]
