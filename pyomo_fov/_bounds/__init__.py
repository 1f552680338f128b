"""Linear bounds on every trajectory, without a solver: intervals, affine forms and duals."""
