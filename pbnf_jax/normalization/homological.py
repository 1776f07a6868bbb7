"""The homological equation K_s = R_s + {H₂, χ_s}, solved at every degree.

On a monomial, {H₂, ·} is multiplication by minus its divisor m·λ. So the remainder R goes into K
where the rule keeps it, and elsewhere into χ, divided by the divisor.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pbnf_jax.compilation.stage import Effort, Stage, stage_for
from pbnf_jax.compilation.steps import stepped_if
from pbnf_jax.equilibrium.diagonalize import Spectrum
from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.normalization.expansion import Expansion
from pbnf_jax.normalization.lie import Algebra, Choice, lie_series
from pbnf_jax.normalization.resonance import Rule
from pbnf_jax.normalization.terms import effort, terms
from pbnf_jax.normalization.transform import scaled_structure
from pbnf_jax.polynomial.monomials import count

_LONG = 500_000  # pairs of monomials in the top degree's brackets, from which more cores pay


class Solution(NamedTuple):
    """For each monomial: its coefficient in K + χ, whether it is in K, and its divisor.

    The ``corrections`` are the coefficients that go with ħ², ħ⁴ and so on.
    """

    coefficients: Array
    kept: Array
    divisors: Array
    corrections: tuple[Array, ...]


def _effort(series: Expansion, *rest: Any) -> Effort:
    return effort(series.scales.size, rest[-1])


def _is_long(series: Expansion, *rest: Any) -> bool:
    n, order = series.scales.size, rest[-1]
    return sum(count(n, k) * count(n, order - k) for k in range(2, order // 2 + 1)) > _LONG


@stepped_if(_is_long, _effort)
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
    source, algebra, choice, kept, divisors = _pose(series, corrections, spectrum, rule, order)
    parts = 1 + len(corrections)
    generator, normal = lie_series(source, 2, algebra, choice, parts)
    first, *others = _packed(generator, normal, (len(spectrum.kinds), order, parts))
    return Solution(first, kept, divisors, tuple(others))


@stage_for(_effort)
def _pose(
    series: Expansion,
    corrections: tuple[Array | None, ...],
    spectrum: Spectrum,
    rule: Rule,
    order: int,
) -> tuple[Array, Algebra, Choice, Array, Array]:
    """The arguments of the Lie series, the monomials that are kept, and all divisors."""
    table, parts = terms(len(spectrum.kinds), order), 1 + len(corrections)
    kept = rule.kept(table, spectrum)
    divisors = table.along(eigenvalues(spectrum.kinds, spectrum.frequencies))
    gain = table.to_rows(*[jnp.where(kept, 0, 1 / jnp.where(kept, 1, divisors))] * parts)
    choice = Choice(gain, *jnp.zeros((2, len(gain), 1), complex))
    structure = scaled_structure(spectrum.kinds, series.scales)
    algebra = Algebra(structure, table.to_rows(*[table.to_mirror(spectrum.kinds)] * parts))
    higher = (jnp.zeros_like(series.coefficients) if c is None else c for c in corrections)
    return table.to_rows(series.coefficients, *higher), algebra, choice, kept, divisors


@Stage
def _packed(generator: Array, normal: Array, at: tuple[int, int, int]) -> list[Array]:
    d, order, parts = at
    return [terms(d, order).from_rows(generator + normal, m) for m in range(parts)]
