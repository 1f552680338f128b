"""Which techniques decide a case. Run `python -m benchmarks.ablation --help`."""
