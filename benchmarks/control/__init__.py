"""Iteration limits for model predictive controllers."""
