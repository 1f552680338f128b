"""Run each case with every technique, and then without one technique at a time.

For each technique the cases are tried, the quickest first, until one is found that it decides
with each of two seeds.
"""

import argparse
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyomo_fov as fov
from benchmarks.ablation.cases import CASES

TECHNIQUES = ["changes", "obbt milp", "witness_search", "dual_ascent"]
TECHNIQUES += ["splitting", "focus", "quadratic", "regions", "theory"]
# A run in which these stayed at zero would be the same without the technique.
COUNTS = {
    "focus": ["pieces_in_focus"],
    "quadratic": ["pieces_to_relax"],
    "regions": ["pieces_to_enumerate"],
    "obbt milp": ["pieces_to_solve"],
    "changes": ["pieces_to_solve"],
}


class Outcome(NamedTuple):
    """`excess` is upper/lower - 1 at the last K, or proved/needed - 1 for a limit."""

    closed: int
    excess: float
    seconds: float
    text: str
    statistics: dict

    def beats(self, other, time_limit):
        """Whether it is better by more than runs on a busy machine differ."""
        if self.seconds < time_limit / 1.1 and other.seconds > 1.5 * self.seconds + 3:
            return True
        is_tighter = other.excess > max(1.2 * self.excess, 0.06)
        return is_tighter or self.closed > 1.1 * other.closed + 1


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("techniques", nargs="*", default=TECHNIQUES)
    parser.add_argument("--time-limit", type=float, default=60, help="for each run")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, one worker each")
    parser.add_argument("--keep", type=Path, help="a folder for the outcomes, to resume from")
    options = parser.parse_args()
    run = partial(outcome_of, time_limit=options.time_limit, keep=options.keep)
    with ProcessPoolExecutor(options.jobs) as pool:
        full = dict(zip(CASES, pool.map(run, CASES), strict=True))
        print("| Case | With every technique |\n|---|---|")
        print(*(f"| {name} | {outcome.text} |" for name, outcome in full.items()), sep="\n")
        print("\n| Technique | The case that it decides | With it | Without it |")
        print("|---" * 4 + "|")
        trial = partial(row_for, full=full, run=run, time_limit=options.time_limit)
        for row in pool.map(trial, options.techniques):
            print("|", " | ".join(row), "|", flush=True)


def row_for(technique, full, run, time_limit):
    label = ", ".join(f"`{each}`" for each in technique.split())
    for name in sorted(full, key=lambda name: min(round(full[name].seconds), time_limit)):
        counts = [full[name].statistics.get(count) for count in COUNTS.get(technique, [])]
        if counts and not any(counts) and not name.startswith("Limit"):
            continue
        without = run(name, technique)
        if full[name].beats(without, time_limit):
            again = run(name, "", seed=1), run(name, technique, seed=1)
            if again[0].beats(again[1], time_limit):
                return label, name, full[name].text, without.text
    return label, "none", "", ""


def outcome_of(name, technique="", seed=0, *, time_limit, keep):
    file = keep and keep / f"{name} without {technique or 'nothing'} {seed}.json".replace("/", "_")
    if file and file.exists():
        return Outcome(*json.loads(file.read_text()))
    build, asked = CASES[name]
    options = asked | {"time_limit": time_limit, "without": technique.split(), "seed": seed}
    with warnings.catch_warnings(action="ignore", category=fov.VerificationWarning):
        outcome = (_limit if asked["tolerance"] else _brackets)(build(), options)
    if file:
        keep.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(outcome, default=float))
    return outcome


def _brackets(problem, options):
    result = fov.verify(problem, **options)
    closed = next((c.iteration - 1 for c in result if not c.closed), len(result))
    last = result[len(result)]
    ratio = last.upper / max(last.lower, last.floor)
    if closed == len(result):
        text = f"All {closed} K closed in {result.seconds:.0f} s"
    else:
        text = f"K ≤ {closed} closed in {result.seconds:.0f} s"
        text += f"; upper/lower {ratio:.3g} at K = {len(result)}"
    return Outcome(closed, ratio - 1, result.seconds, text, dict(result.statistics))


def _limit(problem, options):
    answer = fov.smallest_iterations(problem, **options)
    proved, seconds = answer.iterations or float("inf"), answer.result.seconds
    text = f"K = {answer.at_least} needed and {proved:.4g} proved in {seconds:.0f} s"
    return Outcome(0, proved / answer.at_least - 1, seconds, text, dict(answer.result.statistics))


if __name__ == "__main__":
    main()
