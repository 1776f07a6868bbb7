"""Following modes along a family by their shapes, so that labels survive crossings of rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.equilibrium.diagonalize import Spectrum, real_matrix
from pbnf_jax.equilibrium.modes import CENTER, FOCUS, SADDLE, apply_j, eigenvalues

_TIED = 1e-6


def match(reference: Array, spectrum: Spectrum) -> Array:
    """For each mode of a nearby symplectic matrix, the index of the mode that continues it.

    Two modes overlap by the area that one's plane projects on the other's, which depends on
    neither units nor phases. The largest overlaps are paired first.
    """
    d = len(spectrum.kinds)
    products = reference.T @ apply_j(np.eye(2 * d)) @ real_matrix(spectrum)
    areas = jnp.abs(products[:d, :d] * products[d:, d:] - products[:d, d:] * products[d:, :d])

    def pair(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        areas, order = state
        old, new = jnp.divmod(jnp.argmax(areas), d)
        taken = (np.arange(d) == old)[:, None] | (np.arange(d) == new)[None]
        return (jnp.where(taken, -1, areas), jnp.where(np.arange(d) == old, new, order)), None

    return jax.lax.scan(pair, (jnp.nan_to_num(areas), jnp.arange(d)), length=d)[0][1]


def _permute(spectrum: Spectrum, order: Array) -> Spectrum:
    """The same modes in another order."""
    kinds, frequencies, basis, tolerance, status = spectrum
    columns = jnp.concatenate([order, order + len(order)])
    return Spectrum(kinds[order], frequencies[order], basis[:, columns], tolerance[order], status)


def followed_matrix(reference: Array, spectrum: Spectrum) -> Array:
    """The next reference: the spectrum's matrix in the old order, unless the spectrum failed.

    Modes with nearly equal rates can mix freely, so they keep the shapes that they had before.
    """
    order, values = match(reference, spectrum), eigenvalues(spectrum.kinds, spectrum.frequencies)
    tied = (jnp.abs(values[:, None] - values[None]) <= _TIED * jnp.abs(values)[None]).sum(0) > 1
    matrix = real_matrix(spectrum)[:, jnp.concatenate([order, order + len(order)])]
    return jnp.where((spectrum.status == 0) & ~jnp.tile(tied[order], 2)[None], matrix, reference)


def relabel(reference: Array, spectrum: Spectrum) -> Spectrum:
    """Put the saddles, and the centres, in the reference's order. The kinds keep their places."""
    labels = jnp.argsort(match(reference, jax.lax.stop_gradient(spectrum)))
    kinds, d = spectrum.kinds, len(labels)
    focus = (kinds != SADDLE) & (kinds != CENTER)
    return _permute(spectrum, jnp.argsort(jnp.where(focus, FOCUS * d, kinds * d + labels)))
