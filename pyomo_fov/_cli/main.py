"""The command's entry point, where errors and warnings become plain lines."""

from __future__ import annotations

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError, SolverError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    clock = Deadline()  # a time limit also covers these imports
    from pyomo_fov._cli.arguments import parser
    from pyomo_fov._cli.console import Exit, tell

    arguments = parser().parse_args(argv)
    arguments.clock = clock
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _termination_as_interrupt():
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            status = arguments.command(arguments)
            sys.stdout.flush()
            return int(status)
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.LIMIT
    except (ProblemError, SolverError, OSError) as error:
        tell("error", error)
        return Exit.BAD_INPUT
    except (KeyboardInterrupt, MemoryError) as error:
        tell("stopped", "out of memory" if isinstance(error, MemoryError) else "interrupted")
        return Exit.LIMIT


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let `kill` and batch systems end a run as Ctrl-C does, with its brackets."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
