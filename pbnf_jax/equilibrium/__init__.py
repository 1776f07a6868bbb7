"""Newton's method, descent, and the symplectic diagonalisation."""
