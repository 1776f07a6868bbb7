"""The resonant terms and small divisors of one normal form, listed on the host."""

from typing import NamedTuple

import numpy as np

from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.normalization.accuracy import SURE, TINY, growth_rate, noise_of
from pbnf_jax.normalization.terms import terms, unfold
from pbnf_jax.normalization.transform import Transform, action_unit

# A divisor spoils the series if it magnifies a term this much beyond the others of its degree...
_MAGNIFICATION = 300.0
# ... and so shrinks the radius of validity by this factor.
_SHRINKAGE = 5.0


class SmallDivisorWarning(RuntimeWarning):
    """A near-resonance that was divided by limits the normal form to very small amplitudes."""


class ResonantTerm(NamedTuple):
    """The term amplitude · Π I_k^(powers[k]/2) · cos(vector·θ + phase).

    Angles are defined by q = √(2I) cos θ, p = -√(2I) sin θ. With hyperbolic modes the term is
    amplitude · Re(e^(i phase) x^a y^b), where a ± b are ``powers`` and ``vector``.
    """

    vector: tuple[int, ...]
    powers: tuple[int, ...]
    amplitude: float
    phase: float


class Divisor(NamedTuple):
    """A combination |vector·λ| that was divided by, and the lowest order at which it was."""

    vector: tuple[int, ...]
    value: float
    order: int


class Report:
    """The monomials of a transform whose values are known, with their divisors and sizes."""

    def __init__(self, transform: Transform) -> None:
        self.transform = transform
        rates = np.asarray(transform.frequencies)
        self.table = table = terms(len(rates), transform.order)
        self.eigenvalues = np.asarray(eigenvalues(transform.kind_codes, transform.frequencies))
        self.kept = np.asarray(transform.kept)
        self.divisors = np.abs(table.weigh(np.concatenate([self.eigenvalues, -self.eigenvalues])))
        # The size of each term before its division, as a share of its degree's.
        sizes = np.abs(np.asarray(transform.folded)) * np.where(self.kept, 1, self.divisors)
        largest = np.maximum.reduceat(sizes, table.degrees.searchsorted(range(transform.order + 1)))
        largest[2] = (np.abs(rates) * np.asarray(transform.scales).reshape(2, -1).prod(0)).max()
        # A degree that holds only rounding error is judged by the one before it.
        growth = growth_rate(largest)
        self._sizes = largest.copy()
        self.noise = np.asarray(transform.accuracy.terms)
        self.present = sizes > SURE * self.noise[table.degrees]
        largest[3:] = np.maximum(largest[3:], 1e-2 * growth * largest[2:-1])
        self.shares = self.present * sizes / np.maximum(largest, TINY)[table.degrees]

    def radius(self, rate: float) -> float:
        """The |w| at which the higher terms rival a quadratic one of this rate."""
        sizes = self._sizes.copy()
        sizes[2] *= rate / np.abs(np.asarray(self.transform.frequencies)).max()
        return float(np.asarray(self.transform.scales).min() / (growth_rate(sizes) or 1))

    def amplitude_error(self, term: ResonantTerm, part: int = 0) -> float:
        """The estimated error of the amplitude of a resonant term, which goes with ħ^(2 part)."""
        monomial = (
            np.concatenate(
                [np.add(term.powers, term.vector), np.subtract(term.powers, term.vector)]
            )
            // 2
        )
        return 2 * self._unscale(noise_of(self.noise, sum(term.powers), part), monomial, part)

    def hidden_size(self, monomials: np.ndarray, actions: np.ndarray) -> float:
        """How large these monomials can be together, at these actions, and pass for rounding."""
        rows = self.table.powers(monomials)
        sizes = [self._unscale(SURE * self.noise[row.sum()], row) for row in rows]
        return float(sizes @ np.prod(np.sqrt(np.tile(actions, 2)) ** rows, axis=1))

    def _unscale(self, size: float, monomial: np.ndarray, part: int = 0) -> float:
        scales = np.asarray(self.transform.scales)
        half = np.prod(scales ** (-monomial / 2)) / action_unit(scales) ** part
        return float(size * half * half)

    def resonant_terms(self, part: int = 0) -> list[ResonantTerm]:
        """The kept terms with ħ^(2 part) that depend on the angles, with conjugates joined."""
        table, d = self.table, self.table.d
        folded = np.asarray(self.transform.parts[part])
        rows = np.flatnonzero(self.kept[: len(folded)])
        rows = rows[table.vectors[rows].any(axis=1)]
        mirrors = table.mirror(self.transform.kind_codes, rows)
        values = unfold(folded[rows], folded[mirrors])
        noise = noise_of(self.noise, table.degrees[rows], part)
        present = np.abs(values) > SURE * noise
        # A phase of π must not turn into -π at the whim of rounding.
        values = np.where(np.abs(values.imag) < noise, values.real, values)
        found = []
        for row, mirror, value in zip(
            rows[present], mirrors[present], values[present], strict=True
        ):
            if (_integers(table.vectors[row]), row) >= (_integers(table.vectors[mirror]), mirror):
                powers = table.powers([row])[0]
                amplitude = self._unscale(abs(value), powers, part) * (1 if row == mirror else 2)
                parts = _integers(table.vectors[row]), _integers(powers[:d] + powers[d:])
                found.append(ResonantTerm(*parts, amplitude, float(np.angle(value))))
        return found

    def small_divisors(self, count: int) -> list[Divisor]:
        """The smallest divisors of terms that are present."""
        present = np.flatnonzero(~self.kept & self.present)
        found: dict[tuple[int, ...], Divisor] = {}
        for index in present[np.argsort(self.divisors[present], kind="stable")]:
            divisor = self._divisor(index)
            if divisor.vector not in found and len(found) == count:
                break
            found.setdefault(divisor.vector, divisor)
        return list(found.values())

    def harmful_divisor(self) -> Divisor | None:
        """The divisor that most spoils the series, if any does."""
        bound = self.shares * np.abs(self.eigenvalues).max()
        rows = np.flatnonzero(~self.kept & (bound > _MAGNIFICATION * self.divisors))
        weights = np.abs(self.table.vectors[rows])
        rates = weights @ np.abs(self.eigenvalues) / weights.sum(axis=1)
        gain = self.shares[rows] * rates / self.divisors[rows]
        shrinkage = np.where(gain > _MAGNIFICATION, gain ** (1 / (self.table.degrees[rows] - 2)), 0)
        return self._divisor(rows[shrinkage.argmax()]) if (shrinkage > _SHRINKAGE).any() else None

    def _divisor(self, index: int) -> Divisor:
        vector = self.table.vectors[index]
        return Divisor(
            max(_integers(vector), _integers(-vector)),
            float(self.divisors[index]),
            int(self.table.degrees[index]),
        )


def _integers(array: np.ndarray) -> tuple[int, ...]:
    return tuple(array.tolist())
