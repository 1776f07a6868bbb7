"""The eigenvalues of K, labelled by the states that lead in them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from pbnf_jax.checks.digits import aligned
from pbnf_jax.checks.status import PbnfError, array_module, known
from pbnf_jax.equilibrium.modes import CENTER
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.polynomial.monomials import count_up_to, exponents_up_to
from pbnf_jax.quantum.ladder import MOST_STATES, climb
from pbnf_jax.quantum.operator import Operator, truncation


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Levels:
    """Levels, from `QuantumNormalForm.levels`. As a sequence or an array, they are their energies.

    Attributes:
        energies: complex for Gamow-Siegert resonances.
        states: the quantum numbers of each level's leading state, with axes (level, mode). No two
            levels have the same.
        weights: that state's share of the level, which is 1 unless a resonance mixes it.
        errors: the estimated errors from the truncation of the series.

    Examples:
        >>> import pbnf_jax as pb
        >>> levels = pb.quantum_normal_form(lambda z: z @ z / 2, [0, 0], 4).levels(3)
        >>> levels.energies.round(12).tolist(), levels.states.tolist()
        ([0.5, 1.5, 2.5], [[0], [1], [2]])
    """

    energies: Array
    states: np.ndarray
    weights: np.ndarray
    errors: np.ndarray

    @property
    def widths(self) -> Array:
        """Γ = −2 Im E, which is ħ over the lifetime."""
        return 0 - 2 * self.energies.imag

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: Any) -> Array:
        xp = array_module(self.energies)
        return xp.asarray(self.energies)[index]

    def __iter__(self) -> Iterator[Array]:
        return (self[k] for k in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.energies, dtype)

    def __repr__(self) -> str:
        energies = known(self.energies, "Printing")
        names = ["state", *(str(tuple(state)) for state in self.states.tolist())]
        columns = {"energy": (energies.real, ".12g"), "width": (-2 * energies.imag, ".8g")}
        columns |= {"error": (self.errors, ".0e"), "weight": (self.weights, ".3f")}
        if not np.iscomplexobj(energies):
            del columns["width"]
        cells = [names, *([name, *(format(x, f) for x in xs)] for name, (xs, f) in columns.items())]
        return aligned(cells)


class Spectrum:
    """The levels of one form, whose values are known or only differentiated."""

    def __init__(self, transform: Transform) -> None:
        self._operator, self._energy = Operator.of(transform, "levels"), transform.energy
        self._known = dataclasses.replace(self._operator, values=known(self._operator.values))
        self._sizes, self._order = self._known.sizes(transform.order), transform.order
        kinds, self._rates = known((transform.kind_codes, transform.frequencies), "levels")
        self._centers = kinds == CENTER

    def labelled(self, states: np.ndarray) -> Levels:
        """The levels in which these states lead."""
        levels = self._solve(self._operator, states)
        energies = levels.energies + array_module(self._energy).asarray(self._energy)
        chosen = _places(levels.states, states)
        return Levels(
            jax.device_put(energies[chosen]),
            states,
            *(x[chosen] for x in (levels.weights, levels.errors)),
        )

    def lowest(self, count: int) -> np.ndarray:
        """The labels of the lowest levels, with no quanta in a hyperbolic mode."""
        if (self._rates[self._centers] < 0).any():
            raise PbnfError(
                "A centre has a negative frequency, so no level is the lowest. Give levels a list "
                "of states in place of a count."
            )
        if not self._centers.any():
            return self._narrowest(count)

        def energies_of(states: np.ndarray) -> np.ndarray:
            return self._known.elements(states).real

        units = np.eye(len(self._centers) + 1, len(self._centers), -1, int)
        ground, *first = energies_of(units[np.append(True, self._centers)])
        span = np.abs(first - ground).min()
        while ladder := climb(energies_of, self._centers, ground + span):
            levels = self._solve(self._known, ladder.states)
            heights = np.real(levels.energies)
            own = heights[_places(levels.states, ladder.states)]
            unknown, ceiling = (own[x].min(initial=np.inf) for x in (ladder.beyond, ladder.edge))
            complete = np.flatnonzero(heights <= min(unknown, ceiling))
            if len(complete) >= count:
                return levels.states[complete[np.argsort(heights[complete], kind="stable")[:count]]]
            if ceiling <= unknown:
                state = tuple(ladder.states[ladder.edge][own[ladder.edge].argmin()].tolist())
                raise PbnfError(
                    f"The series turns over after the state {state}: one more quantum lowers the "
                    f"energy, so only the lowest {len(complete)} levels are in order. Ask for no "
                    "more, try another order, or give levels a list of states."
                )
            span *= max(2 ** (1 / self._centers.sum()), 1.1)
        raise PbnfError(f"That takes more than {MOST_STATES} states. Ask for fewer levels.")

    def _narrowest(self, count: int) -> np.ndarray:
        """With no centre, the labels of the resonances that have the fewest quanta."""
        d, quanta = len(self._rates), 0
        while count_up_to(d, quanta) < count:
            quanta += 1
        return exponents_up_to(d, quanta)[:count].astype(int)

    def _solve(self, operator: Operator, states: np.ndarray) -> Levels:
        """All levels of the blocks that hold these states, above the equilibrium's energy."""
        from scipy.optimize import linear_sum_assignment

        xp, bound, found = array_module(operator.values), self._centers.all(), []
        for blocks in operator.blocks(states):
            matrices, size = operator.matrices(blocks), blocks.shape[1]
            if size == 1:
                energies, vectors = matrices[..., 0], np.ones(matrices.shape)
            else:
                energies, vectors = (xp.linalg.eigh if bound else _eig)(matrices)
            sizes = np.abs(known(vectors, "levels"))
            leading = np.zeros(blocks.shape[:2], int)
            for row, shares in zip(leading, sizes**2 if size > 1 else (), strict=False):
                row[:] = linear_sum_assignment(shares.T, maximize=True)[1]
            labels = np.take_along_axis(blocks, leading[..., None], 1)
            weights = np.take_along_axis(sizes, leading[:, None], 1) ** 2
            by_degree = (sizes * (self._sizes.matrices(blocks) @ sizes)).sum(axis=-2)
            errors = truncation(by_degree, self._order)
            found.append(
                (energies.ravel(), np.concatenate(labels), weights.ravel(), errors.ravel())
            )
        energies, *rest = zip(*found, strict=True)
        joined = xp.concatenate(energies)
        return Levels(joined.real if bound else joined, *map(np.concatenate, rest))


def _eig(matrices: Any) -> tuple[Any, np.ndarray]:
    """Eigenvalues that can be differentiated, and the eigenvectors that go with them."""
    values, vectors = np.linalg.eig(known(matrices, "levels"))
    if array_module(matrices) is np:
        return values, vectors
    traced = jax.numpy.linalg.eigvals(np.linalg.inv(vectors) @ matrices @ vectors)
    nearest = np.abs(values[..., None] - known(traced, "levels")[:, None]).argmin(axis=-1)
    return jax.numpy.take_along_axis(traced, nearest, 1), vectors


def _places(listed: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    places = {tuple(state): k for k, state in enumerate(listed.tolist())}
    return np.array([places[tuple(state)] for state in wanted.tolist()], int)
