"""Vibrational terms: the eigenvalues of a quantum form, labelled by the quanta in each set."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from pbnf_jax.checks.status import PbnfError, array_module, is_concrete, known, without_derivative
from pbnf_jax.equilibrium.modes import CENTER
from pbnf_jax.molecules.polyads import Polyads
from pbnf_jax.normalization.terms import terms
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.quantum.operator import Operator, closure, monomials, operator_terms


class TermValues:
    """The levels of one form, above its equilibrium. At a saddle, they are those at I = 0."""

    def __init__(self, transform: Transform, polyads: Polyads) -> None:
        d, self._polyads = len(polyads.sets), polyads
        present = without_derivative(transform.derive(operator_terms))
        kinds = without_derivative(transform.kind_codes)
        if is_concrete(present, kinds):
            operator = Operator.of(transform, "A level")
            self._blank: Any = 1.0
            self.first = int(np.asarray(kinds)[0] != CENTER)
        else:
            # Under jit, a saddle or a resonance that is not listed cannot be provided for.
            rule, rows = polyads.rule(), monomials(d, transform.order).rows
            sums = np.abs(terms(d, transform.order).vectors @ rule.tags)
            expected = np.isin(sums[rows], rule.sums)
            operator, self.first = Operator.among(transform, expected), 0
            unforeseen = (present[np.flatnonzero(~expected)] != 0).any() | (kinds[0] != CENTER)
            self._blank = jax.numpy.where(unforeseen, np.nan, 1)
        if self.first:
            operator = operator.without_saddle()
            operator = dataclasses.replace(operator, values=operator.values[0])
        self._operator = operator
        units = np.eye(d, dtype=int)
        moves = [units[i] - units[j] for i, j in np.argwhere(polyads.together) if i != j]
        self._moves = np.reshape(moves, (-1, d)).astype(int)[:, self.first :]

    def manifold(self, state: np.ndarray) -> tuple[Any, np.ndarray, Any]:
        """The rising levels of all states with the same quanta in each set.

        With them come the states of their whole block, and their vectors in it, as columns.
        """
        if state[: self.first].any():
            raise PbnfError("A saddle's mode has no levels. Give it the quantum number 0.")
        start, vectors = tuple(state[self.first :].tolist()), self._operator.resonances()
        block = np.array(closure(start, np.concatenate([self._moves, vectors, -vectors])), int)
        matrix = self._operator.matrices(block[None])[0] * self._blank
        block, xp = np.pad(block, ((0, 0), (self.first, 0))), array_module(matrix)
        if len(block) == 1:
            return matrix[0].real, block, np.ones((1, 1))
        energies, columns = xp.linalg.eigh(matrix)
        columns, labels = without_derivative(columns), self._polyads.labels(block)
        alike = (labels[:, None] == labels[None]).all(axis=-1)
        owners = _assign(alike @ abs(columns) ** 2)
        own = np.flatnonzero((labels == self._polyads.labels(state)).all(axis=1))
        chosen = array_module(owners).sort(owners[own])
        return energies[chosen], block, array_module(columns, chosen).asarray(columns)[:, chosen]

    def level(self, state: np.ndarray) -> Any:
        """Within a manifold, the levels rise as the quanta move to the later modes of a set."""
        energies, block, _ = self.manifold(state)
        same = (self._polyads.labels(block) == self._polyads.labels(state)).all(axis=1)
        return energies[block[same].tolist().index(state.tolist())]

    def level_with(self, state: np.ndarray, axial: Any, momentum: int) -> Any:
        """The lowest level of a manifold with |l| = ``momentum``, where l = Σ axial_ij a†_i a_j."""
        energies, block, columns = self.manifold(state)
        if len(energies) == 1 and not momentum:
            return energies[0]
        pairs = [(i, j) for i, j in np.argwhere(self._polyads.together) if i != j]
        turned = _momentum(without_derivative(axial), pairs, block) @ columns
        squares = (abs(turned) ** 2).sum(axis=0)
        xp = array_module(squares)
        misses = abs(xp.sqrt(squares) - momentum)
        return energies[xp.argmax(misses <= xp.maximum(misses.min(), 0.5))]

    def product_of_momenta(self, i: int, j: int, axial: Any) -> Any:
        """The coefficient of l_i l_j at degree 4, for the bends whose first modes are i and j.

        It is the part of K along that product, among the states with one quantum in each bend.
        """
        units = np.eye(len(self._polyads.sets), dtype=int)
        states = np.unique([units[i + a] + units[j + b] for a in (0, 1) for b in (0, 1)], axis=0)
        operator, axial = self._operator, without_derivative(axial)
        changes = self._polyads.labels(np.pad(operator.vectors, ((0, 0), (self.first, 0))))
        within = operator.only(~changes.any(axis=1) & (operator.degrees == 4))
        (quartic,) = within.matrices(states[None, :, self.first :])
        first, second = (_momentum(axial, [(k, k + 1), (k + 1, k)], states) for k in (i, j))
        product = first @ second
        product = product - np.eye(len(states)) * product.trace() / len(states)
        return ((quartic * product.T).sum() / (product * product.T).sum()).real


def _momentum(axial: Any, pairs: list[tuple[int, int]], block: np.ndarray) -> Any:
    """The matrix of Σ axial_ij a†_i a_j over these pairs of modes."""
    units = np.eye(block.shape[1], dtype=int)
    powers = np.array([[*units[i], *units[j]] for i, j in pairs])
    values = array_module(axial).asarray(axial)[tuple(np.transpose(pairs))]
    return Operator(values, powers, np.full(len(pairs), 2)).matrices(block[None])[0]


def possible_momenta(quanta: Any) -> list[int]:
    """The values of |l| that bends with these quanta have."""
    totals = itertools.product(*(range(-v, v + 1, 2) for v in quanta))
    return sorted({abs(sum(each)) for each in totals})


def _assign(shares: Any) -> Any:
    """For each row, a column of its own, so that the shares add up to the most."""
    if is_concrete(shares):
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(np.nan_to_num(known(shares)), maximize=True)[1]
    import optax

    rows, columns = optax.assignment.hungarian_algorithm(-jax.numpy.nan_to_num(shares))
    return columns[jax.numpy.argsort(rows)]
