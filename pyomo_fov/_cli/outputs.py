"""The files that a command writes: vetted before the run, and never a reason to lose it."""

from __future__ import annotations

import io
import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_fov._cli.console import tell
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.result import EDITED, Result
from pyomo_fov._files.result_file import load_result, save_result
from pyomo_fov._files.text import reason_of
from pyomo_fov._questions.limit.answer import outlook_of
from pyomo_fov._report.plots import require_matplotlib
from pyomo_fov._report.spreadsheet import save_csv
from pyomo_fov._report.writing import check_writable, is_stream, write_atomically

if TYPE_CHECKING:
    from pyomo_fov._questions.comparison import Comparison
    from pyomo_fov._questions.tuning.answers import Tuning

_PLOT_KINDS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")
_PANEL_INCHES = 6.0, 4.2
_RUN_TIME_PER_WRITE_TIME = 20

Panel = Callable[[Any], object]  # draws on the axes that it is given


class Outputs:
    """`earlier` is the result to resume from, if there is one."""

    def __init__(self, arguments: Namespace, inputs: Sequence[Path]) -> None:
        self._result, self._csv, self._plot = arguments.output, arguments.csv, arguments.plot
        vet_paths({"--output": self._result, "--csv": self._csv, "--plot": self._plot}, inputs)
        if self._plot is not None:
            if self._plot.suffix.lower() not in _PLOT_KINDS:
                raise ProblemError(f"--plot: the name must end in one of {', '.join(_PLOT_KINDS)}")
            require_matplotlib()
        self.earlier = _earlier_result(self._result) if arguments.resume else None
        self._next_write = Deadline(0)
        self._failures: set[str] = set()

    def checkpoint(self, result: Result) -> None:
        """Rewrite the result file, but seldom enough that a large one does not slow the run."""
        if self._result is not None and not is_stream(self._result) and self._next_write.passed:
            clock = Deadline()
            self._save(result)
            self._next_write = Deadline(_RUN_TIME_PER_WRITE_TIME * clock.elapsed)

    def finish(self, answer: Result | Tuning | Comparison, panels: Sequence[Panel]) -> bool:
        """Write every file, and say whether all went well."""
        written = []
        if self._result is not None and isinstance(answer, Result):
            written.append(self._save(answer))
        if self._csv is not None:
            written.append(self._attempt(self._csv, lambda path: save_csv(answer, path)))
        if self._plot is not None:
            written.append(self._attempt(self._plot, lambda path: _save_plot(panels, path)))
        return all(written)

    def _save(self, result: Result) -> bool:
        if self.earlier is not None and _loses(result, self.earlier):
            self._warn(f"{self._result} is kept as it is while it holds more than this run")
            return False
        return self._attempt(self._result, lambda path: save_result(result, path))

    def _attempt(self, path: Path, write: Callable[[Path], None]) -> bool:
        try:
            write(path)
        except OSError as error:
            self._warn(f"cannot write {path}: {reason_of(error)}; what it held before is kept")
            return False
        return True

    def _warn(self, message: str) -> None:
        if message not in self._failures:
            self._failures.add(message)
            tell("warning", message)


def vet_paths(paths: dict[str, Path | None], inputs: Sequence[Path]) -> None:
    taken = dict.fromkeys(inputs, "an input of this run")
    for flag, path in paths.items():
        if path is not None:
            check_writable(path, flag)
            for other, use in taken.items():
                if _same_file(path, other):
                    raise ProblemError(f"{flag}: {path} is {use}, and would be overwritten")
            taken[path] = f"also given as {flag}"


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second) and not is_stream(first)
    return os.path.realpath(first) == os.path.realpath(second)


def _earlier_result(path: Path | None) -> Result | None:
    if path is None:
        raise ProblemError("--resume needs --output, the result file to go on from")
    if not path.exists():
        tell("note", f"there is no {path} yet, so this run starts afresh")
        return None
    earlier = load_result(path)
    if EDITED in earlier.warnings:
        raise ProblemError(f"--resume: cannot go on from {path}; run without --resume")
    return earlier


def _loses(result: Result, earlier: Result) -> bool:
    """Say whether a result knows less than an earlier one that it does not contradict."""
    pairs = list(zip(result, earlier, strict=False))
    if any(new.lower > old.upper for new, old in pairs):
        return False
    beyond = outlook_of(earlier).beyond
    if beyond and result._outlook is None:
        return True
    return len(result) < len(earlier) or any(new.upper > old.upper for new, old in pairs)


def _save_plot(panels: Sequence[Panel], path: Path) -> None:
    width, height = _PANEL_INCHES
    size = width * len(panels), height
    figure = require_matplotlib().figure.Figure(size, layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, image.getvalue())
