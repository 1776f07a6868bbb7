"""Quantum normal forms: the symbol of a kinetic operator, levels and reaction probabilities."""
