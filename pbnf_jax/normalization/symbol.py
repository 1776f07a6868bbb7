"""A Weyl symbol h + ħ² h₁ + ħ⁴ h₂ + ..., and the series of its terms in ħ.

ħ counts as degree 2, so h_m is needed to a degree that is 4m lower than the order. In the scaled
coordinates of an expansion, ħ is measured in `action_unit`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pbnf_jax.compilation.stage import stage_for
from pbnf_jax.equilibrium.diagonalize import Spectrum
from pbnf_jax.jet.derivatives import value
from pbnf_jax.jet.expand import expand
from pbnf_jax.normalization.expansion import Frame
from pbnf_jax.normalization.terms import effort
from pbnf_jax.normalization.transform import action_unit
from pbnf_jax.polynomial.monomials import count_up_to
from pbnf_jax.recording.program import Program


class Symbol(NamedTuple):
    """What makes a Hamiltonian h the symbol of an operator.

    Attributes:
        hbar: ħ.
        corrections: gives the vector (ħ² h₁, ħ⁴ h₂, ...), or is None if these are zero.
    """

    hbar: Any
    corrections: Program | None


def expand_symbol(
    symbol: Symbol | None, z: Array, spectrum: Spectrum, scales: Array, order: int
) -> tuple[Array | None, ...]:
    """The packed coefficients of each h_m from m = 1. None stands for zeros."""
    if symbol is None or symbol.corrections is None:
        return () if symbol is None else (None,) * (order // 4)
    return _expand_corrections(symbol, z, spectrum, scales, order)


@stage_for(lambda symbol, z, spectrum, scales, order: effort(z.size, max(order - 4, 0)))
def _expand_corrections(
    symbol: Symbol, z: Array, spectrum: Spectrum, scales: Array, order: int
) -> tuple[Array, ...]:
    assert symbol.corrections is not None
    if order == 4:
        columns = value(symbol.corrections, z)[None].astype(complex)
    else:
        frame = Frame(spectrum, scales, order - 4)
        directions = frame.directions(jnp.zeros((1, z.size)))
        values = expand(symbol.corrections, z, directions, 1 + frame.size, order - 4).series
        columns = frame.coefficients(values[:, 1:])
    ratio, parts = action_unit(jax.lax.stop_gradient(scales)) / symbol.hbar, []
    for m, column in enumerate(columns.T, 1):
        parts.append(column[: count_up_to(z.size, order - 4 * m)] * ratio**m * ratio**m)
    return tuple(parts)
