"""Sets, results, errors and limits."""
