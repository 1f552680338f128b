"""Families of QPs and LPs, as checked data."""
