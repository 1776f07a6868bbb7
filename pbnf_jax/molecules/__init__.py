"""Molecules from Cartesian potentials and force fields, and their spectroscopic constants."""
