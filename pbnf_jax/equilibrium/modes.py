"""The kinds of mode, and the complex coordinates in which they all look alike.

Real normal coordinates are w = (q, p). Complex ones are ζ = (x, y), with

    saddle        x = q                  y = p                  {x, y} = 1
    focus-focus   x₁ = (q₁ + i q₂)/√2    y₁ = (p₁ - i p₂)/√2    {x, y} = 1
                  x₂ = conj x₁           y₂ = conj y₁
    centre        x = (q - i p)/√2       y = conj x             {x, y} = i

The linear flow multiplies x_k by exp(λ_k t) and y_k by exp(-λ_k t). Arrays here have one entry
for each mode, and no batch axis unless a function says so.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import array_module
from pbnf_jax.polynomial.substitute import substitute_pairs

SADDLE, FOCUS, FOCUS_PARTNER, CENTER = range(4)
KIND_NAMES = ("saddle", "focus-focus", "focus-focus", "center")

# The complex coordinates (x, y) of a centre from its (q, p).
_CENTER_MIXER = np.array([[1, -1j], [1, 1j]]) / np.sqrt(2)


def apply_j(matrix: Any) -> Any:
    """The product J @ matrix with the standard symplectic matrix."""
    half = len(matrix) // 2
    return array_module(matrix).concatenate([matrix[half:], -matrix[:half]])


def structure(kinds: Array) -> Array:
    """The brackets {x_k, y_k}."""
    return jnp.where(kinds == CENTER, 1j, 1)


def eigenvalues(kinds: Any, frequencies: Any) -> Array:
    """The λ_k: λ at a saddle, α ± iβ at a focus-focus pair and iω at a centre. Batches work."""
    xp = array_module(kinds, frequencies)
    kinds, rates = xp.asarray(kinds), xp.asarray(frequencies)
    real = xp.where(kinds == FOCUS_PARTNER, xp.roll(rates, 1, axis=-1), rates * (kinds != CENTER))
    signs = xp.asarray([0, 0, -1, 1])[kinds]
    return real + 1j * xp.where(kinds == FOCUS, xp.roll(rates, -1, axis=-1), signs * rates)


def conjugates(kinds: Array) -> Array:
    """For each complex coordinate, the index of its complex conjugate."""
    xp, d = array_module(kinds), len(kinds)
    offsets = xp.array([[0, 1, -1, d], [0, 1, -1, -d]])
    return np.arange(2 * d) + offsets[:, xp.asarray(kinds)].ravel()


def complexifier(kinds: Array) -> Array:
    """The unitary matrix T with ζ = T w."""
    # Each coordinate takes one weight from itself and one from its conjugate's place.
    own = np.array([[np.sqrt(2), 1, -1j, 1], [np.sqrt(2), 1, 1j, 1j]]) / np.sqrt(2)
    other = np.array([[0, 1j, 1, -1j], [0, -1j, 1, 1]]) / np.sqrt(2)
    index = np.arange(2 * len(kinds))
    diagonal = jnp.asarray(own)[:, kinds].reshape(-1, 1) * np.eye(len(index))
    paired = conjugates(kinds)[:, None] == index[None]
    return diagonal + jnp.asarray(other)[:, kinds].reshape(-1, 1) * paired


def change_coordinates(columns: Array, kinds: Array, order: int, to_real: bool) -> Array:
    """Rewrite polynomials in ζ as polynomials in w, or the reverse. Axes are (monomial, column)."""
    d = len(kinds)
    # The first mode of a focus-focus pair converts its q, and the second its p.
    mixers = [(k, d + k, _CENTER_MIXER) for k in range(d)]
    mixers += [(k, k + 1, _CENTER_MIXER.conj()) for k in range(d - 1)]
    mixers += [(d + k, d + k + 1, _CENTER_MIXER) for k in range(d - 1)]
    if not to_real:
        mixers = [(i, j, matrix.conj().T) for i, j, matrix in mixers]
    steps = jnp.where(kinds == SADDLE, -1, np.arange(d) + jnp.array([0, d, 2 * d - 2, 0])[kinds])
    return substitute_pairs(columns, 2 * d, order, mixers, steps)


def to_actions(coefficients: Array, kinds: Array, order: int) -> Array:
    """Rewrite a real polynomial in the products x_k y_k as one in the actions."""
    d = len(kinds)
    if d > 1 and order > 1:
        # At a focus-focus pair, x₁y₁ and x₂y₂ are (J₁ ∓ i J₂)/2.
        mixers = [(k, k + 1, _CENTER_MIXER / np.sqrt(2)) for k in range(d - 1)]
        steps = jnp.where(kinds[:-1] == FOCUS, np.arange(d - 1), -1)
        coefficients = substitute_pairs(coefficients[:, None], d, order, mixers, steps)[:, 0]
    return coefficients.real


def actions(kinds: Array, w: Array) -> Array:
    """The actions of points w with axes (..., coordinate)."""
    q, p = jnp.split(w, 2, axis=-1)
    dot, cross = q * p, jnp.roll(q, 1, axis=-1) * p - q * jnp.roll(p, 1, axis=-1)
    choices = dot, dot + jnp.roll(dot, -1, axis=-1), cross, (q**2 + p**2) / 2
    return jax.lax.select_n(jnp.broadcast_to(kinds, q.shape), *choices)
