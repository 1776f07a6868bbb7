"""Which modes are degenerate, and which resonances a spectrum keeps."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from pbnf_jax.checks.status import array_module
from pbnf_jax.normalization.resonance import Listed, as_vectors

# In cm⁻¹. A program's degenerate pairs are split by about 0.01.
SPLIT, _EXACT = 0.1, 1e-6
# Gaussian's test of a Fermi resonance: the largest gap, and the least of Martin's estimate.
_GAP, _MARTIN = 200.0, 1.0


def degenerate_sets(harmonic: np.ndarray, is_top: bool) -> tuple[int, ...]:
    """For each mode, in order, the first of those that are degenerate with it."""
    starts = np.append(True, np.diff(harmonic) > (SPLIT if is_top else _EXACT))
    return tuple(np.maximum.accumulate(np.arange(len(harmonic)) * starts).tolist())


@dataclasses.dataclass(frozen=True)
class Polyads:
    """The modes of a form, and how they are shown.

    Attributes:
        sets: as `degenerate_sets` gives them.
        listed: the modes that are shown. A linear molecule's bend is shown once.
        resonances: vectors over the listed modes.
    """

    sets: tuple[int, ...]
    listed: tuple[int, ...]
    resonances: tuple[tuple[int, ...], ...] = ()

    @property
    def together(self) -> np.ndarray:
        """Whether two modes are in one set."""
        return np.equal.outer(self.sets, self.sets)

    def labels(self, quanta: np.ndarray) -> np.ndarray:
        """The quanta in each set, which is given by its first mode. The modes are the last axis."""
        return quanta @ np.equal.outer(self.sets, np.arange(len(self.sets))).astype(int)

    def spread(self, rows: Any) -> np.ndarray:
        """From rows over the listed modes to rows over all of them."""
        return (
            np.asarray(rows, int).reshape(-1, len(self.listed))
            @ np.eye(len(self.sets), dtype=int)[list(self.listed)]
        )

    def keeping(self, resonances: Any) -> "Polyads":
        """With these vectors, each listed once and with its first entry positive."""
        rows = as_vectors(resonances, len(self.listed)).tolist()
        signed = (max(tuple(row), tuple(-m for m in row)) for row in rows if any(row))
        return dataclasses.replace(self, resonances=tuple(dict.fromkeys(signed)))

    def rule(self) -> Listed:
        """Keep all that moves quanta within the sets, alone or with one of the resonances."""
        tags = np.random.default_rng(0).integers(2**52, size=len(self.sets))[list(self.sets)]
        sums = np.abs(self.spread(self.resonances) @ tags)
        # Padding lets most molecules of one size share their compiled code.
        return Listed(tags, np.pad(sums, (0, max(16, 1 << len(sums).bit_length()) - len(sums))))

    def fermi(self, harmonic: np.ndarray, cubic: np.ndarray) -> list[tuple[int, ...]]:
        """The resonances ω_i + ω_j ≈ ω_k that pass the test, from φ_ijk in cm⁻¹.

        With W the coupling of the two states, Martin's estimate of what perturbation theory misses
        is W⁴/gap³. Among degenerate modes, W² is summed over i and j and averaged over k.
        """
        members = self.labels(np.eye(len(harmonic), dtype=int))
        squares = np.einsum("ijk,ia,jb,kc->abc", cubic**2, *[members] * 3, optimize=True)
        firsts = [k for k in sorted(set(self.sets)) if harmonic[k] > 0]
        units, found = np.eye(len(harmonic), dtype=int)[:, list(self.listed)], []
        for i, j in itertools.combinations_with_replacement(firsts, 2):
            for k in (k for k in firsts if k > j):
                gap = abs(harmonic[i] + harmonic[j] - harmonic[k])
                square = squares[i, j, k] / (16 if i == j else 8) / members[:, k].sum()
                if gap < _GAP and square**2 > _MARTIN * gap**3 and square > _EXACT**2:
                    found.append(tuple((units[i] + units[j] - units[k]).tolist()))
        return found

    def averaged(self, x: Any) -> Any:
        """Anharmonic constants that do not depend on the axes within any set.

        Their formula gives the mean of the states that have the same quanta in each set.
        """
        xp, together = array_module(x), self.together
        mean = together / together.sum(axis=1, keepdims=True)
        # A state with two quanta in one mode has 2 x_ii, and one with a quantum in each has x_ij.
        sizes = together.sum(axis=1)
        within = (mean @ ((x * together).sum(axis=1) + 3 * xp.diagonal(x))) / (sizes + 1)
        return xp.where(together, within[:, None] * (1 - np.eye(len(x)) / 2), mean @ x @ mean)
