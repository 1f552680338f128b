"""The Pyomo layer: a Block for each step, bound tightening by LP, and the solvers."""

__all__ = ["VerificationBlock"]


def __getattr__(name: str) -> object:
    """Import Pyomo only when it is needed: that takes longer than many runs do."""
    if name not in __all__:
        raise AttributeError(name)
    from pyomo_fov._milp import block

    return getattr(block, name)
