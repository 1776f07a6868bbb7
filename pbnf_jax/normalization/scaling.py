"""Better scales for the normal coordinates, in the rare cases in which they pay.

Rounding errors are relative to the largest coefficient of a degree. The quadratic part does not
fix the ratio of a saddle's two axes, and a poor ratio makes some coefficients needlessly large.
In extreme units, a long series can also leave the range of float64.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.equilibrium.diagonalize import Spectrum
from pbnf_jax.equilibrium.modes import CENTER, FOCUS_PARTNER
from pbnf_jax.jet.series import generic_offsets
from pbnf_jax.normalization.accuracy import largest_by_degree
from pbnf_jax.normalization.terms import terms
from pbnf_jax.polynomial.tables import constant, take

_GAIN = 30.0  # the fall in the top degree's size that is worth another pass
_RANGE = 350.0  # the natural logarithm of the sizes that are safe from overflow


def mode_energies(spectrum: Spectrum, scales: Array) -> Array:
    """The size of each mode's quadratic term at unit scaled coordinates."""
    return jnp.abs(spectrum.frequencies) * scales.reshape(2, -1).prod(axis=0)


def better_scales(
    values: Array, coefficients: Array, spectrum: Spectrum, scales: Array, order: int
) -> tuple[Array, Array]:
    """New scales, and whether they are worth expanding again, from the series at the old ones."""
    energy = mode_energies(spectrum, scales).max()
    # Powers of two bring the radius of nonlinearity to 1 if the series nears overflow.
    growth = _growth(jnp.abs(values).max(axis=1) / energy, np.arange(order + 1))
    growth = jnp.where(jnp.isfinite(growth), growth, -np.inf).max()
    extreme = jnp.isfinite(growth) & (jnp.abs(growth) * order > _RANGE)
    shrink = jnp.ldexp(1.0, -jnp.round(growth / np.log(2)).astype(np.int32))

    stretch, worthwhile = _stretch(jnp.abs(coefficients) / energy, spectrum.kinds, order)
    factors = jnp.where(extreme, shrink, jnp.exp(jnp.concatenate([stretch, -stretch])))
    return scales * factors, extreme | worthwhile


def _growth(sizes: Array, degrees: Array | np.ndarray) -> Array:
    """The logarithm of the inverse radius at which each term equals the quadratic part."""
    return jnp.where(degrees > 2, jnp.log(sizes) / jnp.maximum(degrees - 2, 1), -np.inf)


def _stretch(sizes: Array, kinds: Array, order: int) -> tuple[Array, Array]:
    """The t for which (x, y) → (eᵗ x, e⁻ᵗ y) in the hyperbolic modes makes the terms smallest."""
    table = terms(len(kinds), order)
    degrees, vectors = constant(table.degrees.astype(np.int16)), constant(table.vectors.T)
    # A term that is lost in rounding may be as large as the rounding.
    noise = 1e-14 * take(largest_by_degree(sizes, table.n, order), degrees)
    growth, steps = _growth(jnp.maximum(sizes, noise), degrees), jnp.maximum(degrees - 2.0, 1)

    def stretched(t: Array) -> Array:
        return growth + table.along(t) / steps

    def pays(new: Array) -> Array:
        return (growth.max() - new.max()) * (order - 2) > np.log(_GAIN)

    def bisect(state: tuple[Array, Array]) -> tuple[Array, Array]:
        t, step = state
        pull = (vectors * (jax.nn.softmax(20 * stretched(t)) / steps)[None]).sum(axis=1)
        pull = jnp.where(kinds == FOCUS_PARTNER, jnp.roll(pull, 1), pull)
        return t - jnp.where(kinds == CENTER, 0, step * jnp.tanh(10 * pull)), 0.7 * step

    # The search is skipped where the terms that no stretch moves are too large to leave a gain.
    unmoved = table.along(jnp.where(kinds == CENTER, 0, generic_offsets(len(kinds)))) == 0
    start = jnp.zeros(len(kinds)), jnp.where(pays(jnp.where(unmoved, growth, -np.inf)), 2.0, 0.0)
    t, _ = jax.lax.while_loop(lambda state: state[1] > 0.03, bisect, start)
    return t, pays(stretched(t))
