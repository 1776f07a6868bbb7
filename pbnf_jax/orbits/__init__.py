"""Periodic orbits of the true Hamiltonian: from a form's prediction, and in families."""
