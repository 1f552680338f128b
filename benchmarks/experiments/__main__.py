"""Run the paper's three experiments, draw its figures and judge its claims.

Run the same command again to resume. The exit status is 1 if any two measurements conflict.
"""

from __future__ import annotations

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from benchmarks.experiments import claims
from benchmarks.experiments.instances import instances, orderings
from benchmarks.experiments.measurements import measure, plan


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.experiments", description=__doc__)
    parser.add_argument("--time-limit", type=float, default=120, help="for one run (default: 120)")
    parser.add_argument(
        "--only", action="append", help="just the records whose names have this text; no figures"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the generated problems")
    parser.add_argument("--workers", type=int, default=1, help="for the auto strategy")
    parser.add_argument(
        "--output", type=Path, default=Path("benchmarks/output"), help="where records are kept"
    )
    parser.add_argument("--figures", type=Path, help="where figures go (default: with the records)")
    options = parser.parse_args(arguments)
    if not 0 < options.time_limit < float("inf") or options.seed < 0 or options.workers < 1:
        parser.error("--time-limit and --workers must be above 0, and --seed at least 0")
    if not (find_spec("PEPit") and find_spec("matplotlib")):
        parser.error("this needs two extras: pip install '.[pep,plot]'")
    from benchmarks.experiments.figures import draw

    # Runs with different settings keep their records apart, so none is resumed by mistake.
    name = f"experiments-limit{options.time_limit:g}-seed{options.seed}-workers{options.workers}"
    folder = options.output / name
    figures = options.figures or folder
    for path in (folder, figures):
        path.mkdir(parents=True, exist_ok=True)
    problems = instances(options.seed)
    tasks = plan(problems, orderings(options.seed), options.time_limit, options.workers)
    if options.only:
        tasks = [t for t in tasks if any(x in f"{t.instance.name}.{t.kind}" for x in options.only)]
    try:
        records = measure(tasks, folder)
    except KeyboardInterrupt:
        print("Stopped. Run the same command to resume.", file=sys.stderr)
        return 130
    if options.only:
        return 0
    draw(problems, records, figures)
    print(claims.summary(problems, records))
    faults = list(claims.faults(problems, records))
    spent = sum(record["spent"] for record in records.values())
    print(f"\n{len(faults)} conflicts in {spent:.0f} s. Records: {folder}. Figures: {figures}.")
    for fault in faults:
        print(fault)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
