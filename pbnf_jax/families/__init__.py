"""Families of equilibria: continuation and sweeps."""
