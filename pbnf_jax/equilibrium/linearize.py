"""From the end of Newton's iteration to the modes there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium.diagonalize import Spectrum, diagonalize, inverse_basis, signed_rates
from pbnf_jax.equilibrium.modes import apply_j, eigenvalues
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.equilibrium.tracking import relabel
from pbnf_jax.jet.derivatives import derivatives

# What chooses the modes: None, a nearby symplectic matrix, or the program of a conserved quantity.
Guide = Any


@Stage
def linearize(point: CriticalPoint, guide: Guide) -> Spectrum:
    """The modes, in the standard order or in that of a nearby symplectic matrix."""
    spectrum = diagonalize(point.hessian)
    if hasattr(guide, "dtype"):
        spectrum = relabel(guide, spectrum)
    elif guide is not None:
        spectrum = _shared_with(derivatives(guide, point.z).hessian, point.hessian, spectrum)
    status = first_failure(
        (point.status == Status.NOT_CONVERGED, Status.NOT_AN_EQUILIBRIUM),
        (point.status != Status.OK, point.status),
        (point.degenerate, Status.ZERO_EIGENVALUE),
        (True, spectrum.status),
    )
    return spectrum._replace(status=status)


def _shared_with(conserved: Array, hessian: Array, own: Spectrum) -> Spectrum:
    """The modes of two quadratic forms that commute. A little of the second parts the ties."""

    def flow(form: Array, modes: Spectrum) -> Array:
        return inverse_basis(modes.basis, modes.kinds) @ apply_j(form) @ modes.basis

    rates = eigenvalues(own.kinds, own.frequencies)
    gaps = jnp.abs(jnp.concatenate([rates, -rates])[:, None] - rates[None])
    gap = jnp.where(gaps > own.tolerance[None], gaps, np.inf).min()
    size = jnp.abs(flow(conserved, own)).sum(axis=1).max()
    share = jnp.maximum(gap / 8, 1e-4 * jnp.abs(rates).min()) / size
    shared = diagonalize(hessian + jax.lax.stop_gradient(share) * conserved)
    diagonal = jnp.diagonal(reduced := flow(hessian, shared))
    commutes = jnp.abs(reduced - jnp.diag(diagonal)).max() <= 1e-9 * jnp.abs(rates).max()
    status = first_failure((own.status != Status.OK, own.status), (~commutes, Status.NOT_CONSERVED))
    frequencies = signed_rates(shared.kinds, diagonal[: len(rates)])
    return shared._replace(frequencies=frequencies, status=status)
