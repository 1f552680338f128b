"""Prove how well a first-order method does on every member of a family of QPs or LPs.

The names listed here are the public interface. Modules that start with `_` are private.
"""

from pyomo_fov._core.errors import NonlinearError, ProblemError, SolverError, VerificationWarning
from pyomo_fov._core.operations import clip, piecewise_linear, relu, soft_threshold, solve, stack
from pyomo_fov._core.problem import VerificationProblem
from pyomo_fov._core.result import Certificate, Result
from pyomo_fov._core.sets import Box, Polyhedron
from pyomo_fov._core.version import VERSION as __version__
from pyomo_fov._search.verify import verify

__all__ = [
    "Box",
    "Certificate",
    "NonlinearError",
    "Polyhedron",
    "ProblemError",
    "Result",
    "SolverError",
    "VerificationProblem",
    "VerificationWarning",
    "__version__",
    "clip",
    "piecewise_linear",
    "relu",
    "soft_threshold",
    "solve",
    "stack",
    "verify",
]


def __getattr__(name: str) -> object:
    if name.startswith("_") or name in ("steps", "examples", "baselines"):
        raise AttributeError(name)
    import importlib

    for layer in (
        "_problems",
        "_algorithms",
        "_milp",
        "_theory",
        "_questions",
        "_frontends",
        "_files",
        "_report",
    ):
        try:
            module = importlib.import_module(f"pyomo_fov.{layer}")
        except ImportError:
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(name)
