"""Monomial order, values ⇄ coefficients, and the Poisson bracket."""
