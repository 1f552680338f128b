"""The three experiments of Ranjan et al. (arXiv 2412.11330): `python -m benchmarks.experiments`."""
