"""K as a matrix between the states of its quadratic part.

With x as multiplication and y = κ ∂/∂x, where κ is ħ at a centre and −iħ in a hyperbolic mode, the
states are xⁿ/√n!. In a hyperbolic mode they are those of Gamow and Siegert. A monomial x^a y^b of
the Weyl symbol takes n to n + a − b, so only resonant terms lie off the diagonal.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError, array_module, known
from pbnf_jax.compilation.stage import stage_for
from pbnf_jax.equilibrium.modes import CENTER, eigenvalues
from pbnf_jax.normalization.accuracy import SURE, noise_of
from pbnf_jax.normalization.ordering import weyl_polynomials
from pbnf_jax.normalization.terms import effort, part_sizes, terms, unfold
from pbnf_jax.normalization.transform import Transform, action_unit
from pbnf_jax.polynomial.monomials import rank
from pbnf_jax.polynomial.tables import constant, take

_LARGEST_BLOCK = 3000
_CHUNK = 4_000_000  # products of terms and states that are held at once


@stage_for(lambda transform: effort(transform.z.size, transform.order))
def operator_terms(transform: Transform) -> Array:
    """For each monomial of each part, its coefficient in K − energy, times its powers of ħ and √κ.

    A resonant term that cannot be told from rounding is zero.
    """
    assert transform.quantum is not None
    kinds, hbar = transform.kind_codes, transform.quantum.hbar
    table, quantum = terms(kinds.size, transform.order), hbar / action_unit(transform.scales)
    degrees, mirror = constant(table.degrees), table.mirror(kinds)
    hyperbolic = table.weigh(jnp.tile(kinds != CENTER, 2).astype(np.int32))
    phases = take(np.exp(-0.25j * np.pi * np.arange(8)).round(16), hyperbolic & 7)
    diagonal, parts = constant(np.asarray(~table.vectors.any(axis=1))), []
    for m, folded in enumerate(transform.parts):
        rows = slice(len(folded))
        values = unfold(folded, take(folded, mirror[rows]))
        noise = noise_of(transform.accuracy.terms, degrees[rows], m)
        present = transform.kept[rows] & (diagonal[rows] | ~(jnp.abs(values) <= SURE * noise))
        half = take(quantum ** (np.arange(table.order + 1) / 4 + m), degrees[rows])
        parts.append(jnp.where(present, values, 0) * phases[rows] * half * half)
    quadratic = rank(np.tile(np.eye(kinds.size, dtype=int), 2))
    rates = eigenvalues(kinds, transform.frequencies)
    return jnp.concatenate(parts).at[quadratic].set(-1j * hbar * rates)


class Monomials(NamedTuple):
    """For each entry of `operator_terms`: its row in `Terms`, its degree, and if it is diagonal."""

    rows: np.ndarray
    degrees: np.ndarray
    diagonal: np.ndarray


@functools.lru_cache(maxsize=4)
def monomials(d: int, order: int) -> Monomials:
    table, sizes = terms(d, order), part_sizes(2 * d, order)
    rows = np.concatenate([np.arange(size) for size in sizes])
    degrees = table.degrees[rows] + 4 * np.repeat(np.arange(len(sizes)), sizes)
    return Monomials(rows, degrees, ~np.take(table.vectors.any(axis=1), rows))


@dataclasses.dataclass(frozen=True)
class Operator:
    """A sum of monomials.

    Attributes:
        values: their coefficients, after any leading axes. They may be traced.
        powers: the rows (a, b).
        degrees: of each, with ħ counted twice.
    """

    values: Any
    powers: np.ndarray
    degrees: np.ndarray

    @classmethod
    def diagonal_of(cls, transform: Transform) -> "Operator":
        """The terms that every form has. Nothing about the form need be known."""
        return cls.among(transform, False)

    @classmethod
    def of(cls, transform: Transform, what: str) -> "Operator":
        """All terms of one form, whose values must be known."""
        return cls.among(transform, known(transform.derive(operator_terms), what) != 0)

    @classmethod
    def among(cls, transform: Transform, present: Any) -> "Operator":
        """The diagonal terms, and the others that a mask over `monomials` marks."""
        d, values = transform.frequencies.shape[-1], transform.derive(operator_terms)
        rows, degrees, diagonal = monomials(d, transform.order)
        chosen = np.flatnonzero((diagonal | present) & (degrees > 0))
        values = array_module(values).asarray(values)[..., chosen]
        return cls(values, terms(d, transform.order).powers(rows[chosen]), degrees[chosen])

    @property
    def vectors(self) -> np.ndarray:
        return np.subtract(*np.split(self.powers, 2, axis=1))

    def without_saddle(self) -> "Operator":
        """The operator on the other modes, as a polynomial in the first one's action over ħ.

        The powers of that action are a new leading axis of the values.
        """
        if self.vectors[:, 0].any():
            raise PbnfError("The saddle's action must be conserved. Drop its resonances.")
        # In the saddle, n + ½ is i times the action.
        table = weyl_polynomials(self.degrees.max() // 2)[self.powers[:, 0]]
        values = (table * 1j ** np.arange(table.shape[1])[None]).T * self.values[None]
        others = np.delete(self.powers, [0, self.powers.shape[1] // 2], axis=1)
        return Operator(values, others, self.degrees)

    def sizes(self, order: int) -> "Operator":
        """The absolute values by degree, along a new leading axis, as `truncation` takes them.

        The first row has the quadratic terms, and the others the last three even degrees. An odd
        degree counts with the even one above it.
        """
        steps, last = np.minimum((self.degrees + 1) // 2, order // 2), order // 2
        rows = [steps == k for k in (1, last - 2, (last - 1) * (last > 2), last)]
        values = array_module(self.values).stack(
            [abs(self.values) * np.broadcast_to(row, self.values.shape) for row in rows]
        )
        return dataclasses.replace(self, values=values)

    def only(self, chosen: np.ndarray) -> "Operator":
        return Operator(self.values[..., chosen], self.powers[chosen], self.degrees[chosen])

    def elements(self, states: np.ndarray, vector: Any = 0) -> Any:
        """⟨n + vector| K |n⟩ for each state n, after the leading axes of the values."""
        rows = np.flatnonzero((self.vectors == vector).all(axis=1))
        chunks = np.array_split(states, 1 + len(rows) * len(states) // _CHUNK)
        values = self.values[..., rows]
        parts = [values @ _weyl_elements(self.powers[rows], chunk) for chunk in chunks]
        return array_module(values).concatenate(parts, axis=-1)

    def matrices(self, blocks: np.ndarray) -> Any:
        """Axes (..., block, row, column), for closed blocks with axes (block, state, mode)."""
        count, size, d = blocks.shape
        states = blocks.reshape(count * size, d)
        entries, places = [self.elements(states)], np.full((count, size, size), -1)
        places[:, np.arange(size), np.arange(size)] = np.arange(len(states)).reshape(count, size)
        numbers = {tuple(n): k for k, n in enumerate(states.tolist())} if size > 1 else {}
        for vector in self.resonances() if size > 1 else ():
            sources = np.flatnonzero((states + vector >= 0).all(axis=1))
            targets = np.array(
                [numbers[tuple(n)] for n in (states[sources] + vector).tolist()], int
            )
            first = sum(each.shape[-1] for each in entries)
            places[sources // size, targets % size, sources % size] = first + np.arange(
                len(sources)
            )
            entries.append(self.elements(states[sources], vector))
        entries.append(0 * entries[0][..., :1])
        return array_module(self.values).concatenate(entries, axis=-1)[..., places]

    def blocks(self, states: np.ndarray) -> Iterator[np.ndarray]:
        """These states and all that they mix with, as arrays of blocks that have one size."""
        vectors = self.resonances()
        vectors = np.concatenate([vectors, -vectors])
        mixed = np.zeros(len(states), bool)
        for vector in vectors:
            mixed |= (states + vector >= 0).all(axis=1)
        if not mixed.all():
            yield np.unique(states[~mixed], axis=0)[:, None] if states.size else states[:, None]
        seen, by_size = set[tuple[int, ...]](), collections.defaultdict(list)
        for state in map(tuple, states[mixed].tolist()):
            if state not in seen:
                block = closure(state, vectors)
                seen.update(block)
                by_size[len(block)].append(block)
        yield from map(np.array, by_size.values())

    def resonances(self) -> np.ndarray:
        """The different vectors a − b that are not zero."""
        vectors = self.vectors[self.vectors.any(axis=1)]
        return np.unique(vectors, axis=0) if len(vectors) else vectors


def truncation(sizes: Any, order: int) -> Any:
    """The size of the highest degree or, in case that vanishes, what the lower ones suggest.

    The series is taken to fall as slowly as either the ratio test or the root test has it.
    """
    xp, (quadratic, earlier, before, last) = array_module(sizes), sizes
    ratio, whole = (
        before / xp.maximum(xp.maximum(x, before), 1e-300) for x in (earlier, quadratic)
    )
    return xp.maximum(last, before * xp.maximum(ratio, whole ** (1 / max(order // 2 - 2, 1))))


def closure(state: tuple[int, ...], vectors: np.ndarray) -> list[tuple[int, ...]]:
    """The states that these vectors reach from one, in falling order."""
    block, members = [state], {state}
    for member in block:
        reached = vectors + np.array(member)[None]
        new = set(map(tuple, reached[(reached >= 0).all(axis=1)].tolist())) - members
        members |= new
        block += new
        if len(block) > _LARGEST_BLOCK:
            raise PbnfError(
                f"The resonances mix the state {state} with more than {_LARGEST_BLOCK} others, and "
                "with infinitely many if they can raise quantum numbers without lowering any. Keep "
                "fewer resonances, or ask for lower states."
            )
    return sorted(block, reverse=True)


def _weyl_elements(powers: np.ndarray, states: np.ndarray) -> np.ndarray:
    """⟨n + a − b| x^a y^b |n⟩ in Weyl's order, for κ = 1, with axes (monomial, state)."""
    result = np.ones((len(powers), len(states)))
    for a, b, n in zip(*np.split(powers.T, 2), states.T.astype(float), strict=True):
        for i, j in set(zip(a.tolist(), b.tolist(), strict=True)) - {(0, 0)}:
            # Weyl's order is the normal one, with k pairs contracted in every way.
            total = sum(
                math.comb(i, k) * math.perm(j, k) / 2**k * _falling(n, j - k)
                for k in range(min(i, j) + 1)
            )
            norm = np.sqrt(np.maximum(_falling(n + max(i - j, 0), abs(i - j)), 1))
            result[(a == i) & (b == j)] *= (total * norm if i >= j else total / norm)[None]
    return result


def _falling(n: np.ndarray, k: int) -> np.ndarray:
    """n (n − 1) … (n − k + 1)."""
    return math.prod((n - i for i in range(k)), start=np.ones_like(n))
