"""Each measurement yields the rows of one table, with the heading first."""

import json
import subprocess
import time
import tracemalloc
import warnings
from contextlib import suppress
from pathlib import Path

import pyomo.environ  # noqa: F401 - so that no run's time includes loading it

import pyomo_fov as fov
from pyomo_fov._core.result import closed_through


def last_ratio(result):
    last = result[len(result)]
    return f"{last.upper / last.lower:.3g}"


def horizons(files, options):
    """How far each problem closes."""
    yield "Problem", "K", "Closed through", "upper/lower at the last K", "Seconds"
    for path in files:
        result = _verify(path, options)
        yield path.stem, len(result), closed_through(result), last_ratio(result), _seconds(result)


def workers(files, options):
    """One worker against several. Only runs that close can be compared."""
    yield "Problem", "1 worker, s", f"{options.workers} workers, s", "Speed-up"
    for path in files:
        one, several = _verify(path, options, workers=1), _verify(path, options)
        ratio = f"{one.seconds / several.seconds:.2f}" if one.closed and several.closed else "open"
        yield path.stem, _seconds(one), _seconds(several), ratio


def tolerance(files, options):
    """Closing the gap, against deciding a tolerance of twice the worst residual found."""
    yield "Problem", "Gap, s", "Closed", "Tolerance, s", "Verdict"
    for path in files:
        full = _verify(path, options)
        asked = _verify(path, options, tolerance=2 * full[len(full)].lower)
        yield path.stem, _seconds(full), full.closed, _seconds(asked), asked.verdict


def fomtools(files, options):
    """The K that fomtools closes within the time limit, and our time to the same K."""
    yield (
        "Problem",
        "K",
        "fomtools, s",
        "pyomo_fov, s",
        "Speed-up",
        "Its value is within 5% of ours",
    )
    for path in files:
        command = [options.python, Path(__file__).with_name("fomtools_run.py"), path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as peer:
            with suppress(subprocess.TimeoutExpired):
                peer.wait(options.time_limit)
            peer.kill()
            k, seconds, value = json.loads(peer.stdout.readlines()[-1])
        ours = _verify(path, options, iterations=k, workers=1)
        agrees = ours.closed and ours[k].lower / 1.06 <= value <= ours[k].upper * 1.06
        yield (
            path.stem,
            k,
            f"{seconds:.1f}",
            f"{ours.seconds:.2f}",
            f"{seconds / ours.seconds:.0f}",
            agrees,
        )


def solvers(files, options):
    """The paper's strategy on each solver: the K closed through, and what a licence allowed."""
    heading = None
    for path in files:
        with warnings.catch_warnings(action="ignore", category=fov.VerificationWarning):
            results = fov.compare(
                fov.load(path),
                options.iterations,
                solvers=options.solver,
                lp_solver=options.lp_solver,
                time_limit=options.time_limit,
            ).results
        if heading is None:
            yield (heading := ("Problem", *results))
        yield path.stem, *map(_solver_cell, results.values())


def _solver_cell(result):
    cell = f"{closed_through(result)}" + f" in {result.seconds:.0f} s" * result.closed
    failures = [text for text in result.warnings if "licence" not in text]
    return (
        cell + " †" * (len(result.warnings) > len(failures)) + "".join(f" ({f})" for f in failures)
    )


def scaling(_files, _options):
    """The cheap first bracket of ISTA, at ten times the state and at ten times K."""
    yield "State", "K", "Seconds", "Peak MB"
    for size, iterations in ((20, 40), (200, 40), (20, 400)):
        example = fov.examples.sparse_coding(observations=size * 3 // 4, atoms=size)
        problem = fov.ista(example.family, example.parameters, start=example.start)
        seconds = _first_bracket(problem, iterations)
        tracemalloc.start()  # it slows the run, so the time comes from a run without it
        _first_bracket(problem, iterations)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield size, iterations, f"{seconds:.2f}", f"{peak / 1e6:.0f}"


def _first_bracket(problem, iterations):
    began = time.perf_counter()
    with suppress(_FirstBracket):
        fov.verify(problem, iterations, without=["theory"], on_progress=_stop)
    return time.perf_counter() - began


class _FirstBracket(Exception):
    """Ends a run at its first report."""


def _stop(_result):
    raise _FirstBracket


def _verify(path, options, **changed):
    settings = {key: getattr(options, key) for key in ("iterations", "time_limit", "workers")}
    return fov.verify(fov.load(path), **(settings | changed))


def _seconds(result):
    return f"{result.seconds:.1f}"
