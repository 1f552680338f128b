"""A process whose death is survived, so that a solver may run in it unguarded."""

from __future__ import annotations

import ctypes
import signal
import sys

_PR_SET_PDEATHSIG = 1

_is_expendable = False


def become_expendable() -> None:
    """Mark this process as such, and have it die with its parent."""
    global _is_expendable
    _is_expendable = True
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":  # works even while a solver holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def is_expendable() -> bool:
    return _is_expendable
