"""How fast the default strategy is. Run `python -m benchmarks.performance --help`."""
