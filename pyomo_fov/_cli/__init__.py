"""The `pyomo-fov` command."""
