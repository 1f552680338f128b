"""Measure the default strategy on problem files, and print a Markdown table."""

import argparse
from pathlib import Path

from benchmarks.performance import measurements
from benchmarks.performance.instances import write_instances

MEASUREMENTS = ["horizons", "workers", "tolerance", "fomtools", "scaling", "solvers"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.performance", description=__doc__)
    parser.add_argument("what", choices=["generate", *MEASUREMENTS])
    parser.add_argument("paths", nargs="*", type=Path, help="problem files, or folders of them")
    parser.add_argument("--time-limit", type=float, default=60, help="for each run")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--iterations", type=int, help="in place of each file's")
    parser.add_argument("--seed", type=int, default=0, help="for generate")
    parser.add_argument("--solver", action="append", help="for solvers; may be repeated")
    parser.add_argument("--lp-solver", help="for solvers")
    parser.add_argument("--python", default="python3", help="an interpreter that has fomtools")
    options = parser.parse_args()
    if not options.paths and options.what != "scaling":
        parser.error("name a folder or some problem files")
    if options.what == "generate":
        write_instances(options.paths[0], options.seed)
        return
    files = [file for path in options.paths for file in _problem_files(path)]
    for number, row in enumerate(getattr(measurements, options.what)(files, options)):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if number == 0:
            print("|---" * len(row) + "|")


def _problem_files(path):
    return sorted([*path.glob("*.json"), *path.glob("*.toml")]) if path.is_dir() else [path]


if __name__ == "__main__":
    main()
