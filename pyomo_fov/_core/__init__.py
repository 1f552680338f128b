"""Results, errors, limits and small utilities."""
