"""Which monomials a normal form keeps."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.equilibrium.diagonalize import Spectrum
from pbnf_jax.equilibrium.modes import CENTER, eigenvalues
from pbnf_jax.normalization.terms import Terms


class Resonances(NamedTuple):
    """Keep the terms that are resonant, exactly or by the user's choice.

    Attributes:
        lattice: the chosen vectors ℓ, zero among them. A term is kept if (m - ℓ)·λ = 0.
    """

    lattice: np.ndarray

    def kept(self, table: Terms, spectrum: Spectrum) -> Array:
        values = eigenvalues(spectrum.kinds, spectrum.frequencies)
        detuning = table.along(values)[None] - (self.lattice * values[None]).sum(axis=1)[:, None]
        chosen = (jnp.abs(self.lattice) * spectrum.tolerance[None]).sum(axis=1)
        allowed = table.along(spectrum.tolerance, sizes=True)[None] + chosen[:, None]
        return (jnp.abs(detuning) <= allowed).any(axis=0)


class InvariantCenter(NamedTuple):
    """Keep all but the terms that are linear in the hyperbolic coordinates.

    Without those, the centre coordinates span an invariant manifold. Their divisors have a
    hyperbolic rate as their real part, so none is small.
    """

    def kept(self, table: Terms, spectrum: Spectrum) -> Array:
        hyperbolic = jnp.tile(spectrum.kinds != CENTER, 2)
        return table.weigh(hyperbolic.astype(np.int32)) != 1


class Listed(NamedTuple):
    """Keep the terms that are resonant exactly, and those whose vectors are on a list.

    Attributes:
        tags: a random whole number for each mode. Modes with the same one count as one.
        sums: |m · tags| for each listed vector m, zero among them.
    """

    tags: np.ndarray
    sums: np.ndarray

    def kept(self, table: Terms, spectrum: Spectrum) -> Array:
        sums = jnp.abs(table.along(jnp.asarray(self.tags)))
        listed = (sums[None] == self.sums[:, None]).any(axis=0)
        return listed | Resonances(np.zeros((1, table.d), np.int16)).kept(table, spectrum)


Rule = Resonances | InvariantCenter | Listed


def as_vectors(resonances: Sequence[Sequence[int]], d: int) -> np.ndarray:
    """The user's vectors, as rows."""
    try:
        rows = np.asarray(resonances)
        valid = not rows.size or (rows.shape[1:] == (d,) and (rows == np.round(rows)).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise PbnfError(
            f"resonances must be a list of integer vectors, each with {d} entries, one for each "
            f"mode, and fixed under jit. It is {resonances!r}."
        )
    return rows.astype(int).reshape(-1, d)


def chosen_resonances(resonances: Sequence[Sequence[int]], table: Terms) -> Resonances:
    """The integer combinations of the user's vectors that occur among the monomials."""
    rows = as_vectors(resonances, table.d)
    if not rows.size:
        return Resonances(np.zeros((1, table.d), np.int16))
    candidates = np.unique(table.vectors, axis=0)
    rest = candidates.astype(int)
    for column in range(table.d):
        # Euclid's algorithm leaves one row with an entry in this column. It clears the column
        # from the candidates that belong to the lattice.
        while len(active := np.flatnonzero(rows[:, column])):
            index = active[np.argmin(np.abs(rows[active, column]))]
            pivot = rows[index].copy()
            rows -= np.outer(rows[:, column] // pivot[column], pivot)
            if len(active) == 1:
                rest -= np.outer(rest[:, column] // pivot[column], pivot)
            else:
                rows[index] = pivot
    return Resonances(candidates[~rest.any(axis=1)])
