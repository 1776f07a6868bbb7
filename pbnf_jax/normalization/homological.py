"""The homological equation K_s = R_s + {H₂, χ_s}, solved at every degree.

On a monomial, {H₂, ·} is multiplication by minus its divisor m·λ. So the remainder R goes into K
where the rule keeps it, and elsewhere into χ, divided by the divisor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pbnf_jax.compilation.stage import stage_for
from pbnf_jax.equilibrium.diagonalize import Spectrum
from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.normalization.expansion import Expansion
from pbnf_jax.normalization.lie import Algebra, Choice, lie_series
from pbnf_jax.normalization.resonance import Rule
from pbnf_jax.normalization.terms import effort, terms
from pbnf_jax.normalization.transform import scaled_structure


class Solution(NamedTuple):
    """For each monomial: its coefficient in K + χ, whether it is in K, and its divisor.

    The ``corrections`` are the coefficients that go with ħ², ħ⁴ and so on.
    """

    coefficients: Array
    kept: Array
    divisors: Array
    corrections: tuple[Array, ...]


@stage_for(lambda series, *rest: effort(series.scales.size, rest[-1]))
def solve_homological(
    series: Expansion,
    corrections: tuple[Array | None, ...],
    spectrum: Spectrum,
    rule: Rule,
    order: int,
) -> Solution:
    """K and χ from degree 3 up, in the scaled coordinates of the series.

    With any ``corrections`` of h in ħ, even zero ones, the bracket is Moyal's.
    """
    table, parts = terms(len(spectrum.kinds), order), 1 + len(corrections)
    kept = rule.kept(table, spectrum)
    divisors = table.along(eigenvalues(spectrum.kinds, spectrum.frequencies))
    gain = table.to_rows(*[jnp.where(kept, 0, 1 / jnp.where(kept, 1, divisors))] * parts)
    choice = Choice(gain, jnp.zeros_like(gain), jnp.zeros_like(gain))
    structure = scaled_structure(spectrum.kinds, series.scales)
    algebra = Algebra(structure, table.to_rows(*[table.to_mirror(spectrum.kinds)] * parts))
    higher = (jnp.zeros_like(series.coefficients) if c is None else c for c in corrections)
    source = table.to_rows(series.coefficients, *higher)
    generator, normal = lie_series(source, 2, algebra, choice, parts)
    first, *others = (table.from_rows(generator + normal, m) for m in range(parts))
    return Solution(first, kept, divisors, tuple(others))
