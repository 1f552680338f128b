"""The errors and the warning that the package raises on purpose."""


class ProblemError(ValueError):
    """The input is at fault. The message names the field and the cause."""


class NonlinearError(ProblemError, TypeError):
    """A step function used an operation that cannot be traced."""


class SolverError(RuntimeError):
    """A solver is missing, unlicensed or failed. The message says what to do."""


class VerificationWarning(UserWarning):
    """The brackets are valid, but something about them needs attention."""
