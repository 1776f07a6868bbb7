"""The resonant terms and small divisors of one normal form, listed on the host."""

from typing import NamedTuple

import numpy as np

from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.normalization.terms import terms, unfold
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.polynomial.monomials import rank

_NOISE = 1e-12  # a term below this fraction of its degree's size is rounding error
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
        self.divisors = np.abs(table.vectors @ self.eigenvalues)
        # The size of each term before its division, as a share of its degree's.
        sizes = np.abs(np.asarray(transform.folded)) * np.where(self.kept, 1, self.divisors)
        largest = np.zeros(transform.order + 1)
        np.maximum.at(largest, table.degrees, sizes)
        largest[2] = (np.abs(rates) * np.asarray(transform.scales).reshape(2, -1).prod(0)).max()
        # A degree that holds only rounding error is judged by the one before it.
        steps = np.arange(1, transform.order - 1)
        growth = ((largest[3:] / largest[2]) ** (1 / steps)).max(initial=0)
        # The |w| at which the higher terms rival the quadratic ones.
        self.radius = float(np.asarray(transform.scales).min() / (growth or 1))
        largest[3:] = np.maximum(largest[3:], 1e-2 * growth * largest[2:-1])
        self.largest = np.maximum(largest, np.finfo(float).tiny)[table.degrees]
        self.shares = sizes / self.largest

    def action_noise(self, powers: np.ndarray) -> np.ndarray:
        """The size below which the coefficient of each row of action powers is rounding error."""
        monomials = np.tile(powers, 2)
        units = np.prod(np.asarray(self.transform.scales) ** monomials, axis=-1)
        return _NOISE * self.largest[rank(monomials)] / units

    def resonant_terms(self) -> list[ResonantTerm]:
        """The kept terms that depend on the angles, by degree, with conjugates joined."""
        table, d = self.table, self.table.d
        folded, scales = np.asarray(self.transform.folded), np.asarray(self.transform.scales)
        rows = np.flatnonzero(self.kept & table.vectors.any(axis=1))
        mirrors = table.mirror(self.transform.kind_codes, rows)
        values = unfold(folded[rows], folded[mirrors])
        present = np.abs(values) > _NOISE * self.largest[rows]
        # A phase of π must not turn into -π at the whim of rounding.
        values = np.where(np.abs(values.imag) < _NOISE * np.abs(values), values.real, values)
        found = []
        for row, mirror, value in zip(
            rows[present], mirrors[present], values[present], strict=True
        ):
            if (_integers(table.vectors[row]), row) >= (_integers(table.vectors[mirror]), mirror):
                powers = table.powers[row]
                amplitude = abs(value) / np.prod(scales**powers) * (1 if row == mirror else 2)
                parts = _integers(table.vectors[row]), _integers(powers[:d] + powers[d:])
                found.append(ResonantTerm(*parts, float(amplitude), float(np.angle(value))))
        return found

    def small_divisors(self, count: int) -> list[Divisor]:
        """The smallest divisors of terms that are present."""
        present = np.flatnonzero(~self.kept & (self.shares > _NOISE))
        found: dict[tuple[int, ...], Divisor] = {}
        for index in present[np.argsort(self.divisors[present], kind="stable")]:
            divisor = self._divisor(index)
            if divisor.vector not in found and len(found) == count:
                break
            found.setdefault(divisor.vector, divisor)
        return list(found.values())

    def harmful_divisor(self) -> Divisor | None:
        """The divisor that most spoils the series, if any does."""
        weights = np.abs(self.table.vectors)
        rates = weights @ np.abs(self.eigenvalues) / np.maximum(weights.sum(axis=1), 1)
        gain = self.shares * rates / np.where(self.kept, np.inf, self.divisors)
        steps = np.maximum(self.table.degrees - 2, 1)
        shrinkage = np.where(gain > _MAGNIFICATION, gain ** (1 / steps), 0)
        return self._divisor(int(shrinkage.argmax())) if shrinkage.max() > _SHRINKAGE else None

    def _divisor(self, index: int) -> Divisor:
        vector = self.table.vectors[index]
        return Divisor(
            max(_integers(vector), _integers(-vector)),
            float(self.divisors[index]),
            int(self.table.degrees[index]),
        )


def _integers(array: np.ndarray) -> tuple[int, ...]:
    return tuple(array.tolist())
