"""Potentials in normal coordinates, from a function or from force constants.

Force constants from a program are not exactly invariant, and their gradient is not exactly zero.
So they are used only on displacements in Eckart's frame, and the geometry is taken as stationary.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import array_module
from pbnf_jax.molecules.eckart import Eckart


class Field(NamedTuple):
    """A potential of q.

    Attributes:
        potential: the function.
        cubic: its third derivatives at zero, if they are known without an expansion.
        order: the highest order of a form that it can give, or None.
        limit: why it can give no more.
    """

    potential: Callable[[Array], Any]
    cubic: Any = None
    order: int | None = None
    limit: str = ""


def from_function(potential: Callable[[Array], Any], frame: Eckart) -> Field:
    displacements = frame.displacements
    return Field(lambda q: potential(frame.geometry + jnp.tensordot(q, displacements, 1)))


def from_tensors(frame: Eckart, hessian: Any, *higher: Any) -> Field:
    """From the Cartesian derivatives of degree 2, and any of degrees 3 and 4."""
    steps = _steps(frame)
    square, *tensors = (_in_basis(tensor, steps) for tensor in (hessian, *higher))
    if not tensors:
        return Field(lambda q: q @ square @ q / 2, order=2, limit=_HARMONIC)
    first, second, weights = _pairs(len(steps))
    cubic = tensors[0][:, first, second] * weights[None] / 6
    quartic = [
        t[first, second][:, first, second] * np.outer(weights, weights) / 24 for t in tensors[1:]
    ]

    def potential(q: Array) -> Array:
        pairs = q[first] * q[second]
        inner = q @ cubic + sum(matrix @ pairs for matrix in quartic)
        return q @ square @ q / 2 + pairs @ inner

    return Field(potential, tensors[0], *(() if quartic else (3, _CUBIC)))


def from_slices(frame: Eckart, hessian: Any, modes: Any, third: Any, fourth: Any) -> Field:
    """From the first and second derivatives of the Hessian along each of a program's own modes.

    The Hessians are in those modes too, with axes (mode of the derivative, row, column).
    """
    steps, d = _steps(frame), len(modes)
    square, change = _in_basis(hessian, steps), modes * np.repeat(frame.masses, 3)[None] @ steps.T
    # Entry (k, i, j) stands for φ_kkij, and for all its rearrangements.
    k, i, j = np.indices((d, d, d))
    own = (i == k).astype(int) + (j == k)
    shares = np.select([own == 2, own == 1, i == j], [1 / 24, 1 / 12, 1 / 8], 1 / 4)
    first, second, weights = _pairs(d)
    both = np.concatenate([third / 6, fourth * shares])[:, first, second] * weights

    def potential(q: Array) -> Array:
        y = change @ q
        return q @ square @ q / 2 + jnp.concatenate([y, y * y]) @ (both @ (y[first] * y[second]))

    return Field(potential, _in_basis(third, change.T), 4, _SEMIDIAGONAL)


def symmetrised(tensor: Any) -> Any:
    orders = list(itertools.permutations(range(tensor.ndim)))
    return sum(tensor.transpose(order) for order in orders) / len(orders)


def _steps(frame: Eckart) -> Any:
    """The displacements for a unit of each q, flat, in the frame of the force constants."""
    displacements = array_module(frame).einsum("kni,ji->knj", frame.displacements, frame.axes)
    return displacements.reshape(len(displacements), -1)


def _in_basis(tensor: Any, rows: Any) -> Any:
    for _ in range(tensor.ndim):
        tensor = array_module(tensor, rows).tensordot(tensor, rows, (0, 1))
    return tensor


def _pairs(d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs i ≤ j, and how often each occurs in a sum over both."""
    first, second = np.triu_indices(d)
    return first, second, 2.0 - (first == second)


_HARMONIC = (
    "The force field is harmonic, as from a harmonic job, so it gives frequencies at order=2 and "
    "no more. Supply cubic and quartic constants; in Gaussian, run Freq=Anharmonic."
)
_CUBIC = "The force field has no quartic constants, which order 4 needs. Supply them."
_SEMIDIAGONAL = (
    "An .fchk file lacks the quartic constants with four different indices, so it cannot give an "
    "order above 4. Use Molecule.from_force_constants or a potential for that."
)
