"""Symmetry reduction: groups, orbit charts, reduced Hamiltonians and relative equilibria."""
