"""A molecule as a mechanical system, in Eckart's frame."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError, array_module, is_concrete, without_derivative
from pbnf_jax.compilation.waiting import announced
from pbnf_jax.molecules import fields
from pbnf_jax.molecules.eckart import CROSS, Eckart, eckart_frame, is_linear
from pbnf_jax.molecules.surface import SHORTEST_BOND, Surface, shortest_distance
from pbnf_jax.molecules.units import ANGSTROM, DALTON
from pbnf_jax.molecules.watson import Watson
from pbnf_jax.reduction.groups.so3 import SO3
from pbnf_jax.reduction.isotropy import CollinearSystem
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.projection import ReducedPoint
from pbnf_jax.reduction.system import as_scalar
from pbnf_jax.systems.parameters import as_bodies, as_positive

_ROUGH = 0.02  # of the largest force constant: more than the noise of any program


class Molecule(MechanicalSystem):
    """A molecule at its minimum, or at a saddle of index one, in atomic units.

    Its shape q is the mass-weighted normal coordinates, which are zero at the stationary geometry.
    The body's z axis has the largest moment of inertia, unless the molecule is linear and lies
    along it. Gradients reach the masses and whatever the potential closes over.

    Args:
        masses: in daltons.
        geometry: a guess, in bohr, with axes (atom, xyz).
        potential: ``potential(positions)``, in hartree: any JAX function that does not change when
            the molecule moves or turns as a whole.

    Attributes:
        masses: as they were given.
        geometry: the stationary one, in the body frame.
        linear: whether that is a line.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> def morse(x):
        ...     return 0.17 * (1 - jnp.exp(1.4 - jnp.linalg.norm(x[0] - x[1]))) ** 2
        >>> print(pb.Molecule([1.008, 1.008], [[0, 0, 0], [1, 1, 0.5]], morse))
        <Molecule of 2 atoms, linear, at a minimum>
    """

    masses: Any
    geometry: Any
    linear: bool
    _frame: Eckart
    _field: fields.Field
    _watson: Watson

    def __new__(cls, masses: Any, geometry: Any, potential: Callable[[Array], Any]) -> "Molecule":
        masses, guess = as_atoms(masses, geometry)
        with announced("the search for a stationary geometry"):
            geometry, hessian = Surface(potential, len(masses)).stationary(guess)
        # Under jit the geometry is not known, so the guess has to show whether it is a line.
        shown = [x for x in map(without_derivative, (geometry, guess)) if is_concrete(x)]
        linear = is_linear(np.asarray(shown[0])) if shown else len(masses) == 2
        field = functools.partial(fields.from_function, potential)
        return assemble(masses, geometry, hessian, linear, field)

    def __init__(self, masses: Any, geometry: Any, potential: Callable[[Array], Any]) -> None:
        """The work is done by ``__new__``, which chooses between a bent and a linear molecule."""

    @staticmethod
    def from_force_constants(
        masses: Any, geometry: Any, hessian: Any, cubic: Any = None, quartic: Any = None
    ) -> "Molecule":
        """A molecule from the potential's Cartesian derivatives at a stationary geometry.

        The potential is their polynomial in the displacements, with no higher terms.

        Args:
            masses: in daltons.
            geometry: in bohr, with axes (atom, xyz).
            hessian: in atomic units, with two axes of length 3N, or two pairs of axes (atom, xyz).
            cubic: the third derivatives, likewise. Without them, only order 2 can be had.
            quartic: the fourth derivatives.
        """
        masses, geometry = as_atoms(masses, geometry)
        if cubic is None and quartic is not None:
            raise PbnfError("quartic needs cubic too. If those constants vanish, give zeros.")
        given = {"hessian": hessian, "cubic": cubic, "quartic": quartic}
        tensors = [
            _as_derivatives(tensor, name, degree, len(masses))
            for degree, (name, tensor) in enumerate(given.items(), 2)
            if degree == 2 or tensor is not None
        ]
        linear = check_force_constants(geometry, tensors[0])
        return assemble(
            masses, geometry, tensors[0], linear, lambda f: fields.from_tensors(f, *tensors)
        )

    def __repr__(self) -> str:
        text = f"Molecule of {len(self.masses)} atoms, {'linear' if self.linear else 'not linear'}"
        if is_concrete(curvatures := without_derivative(self._frame.curvatures)):
            index = int((np.asarray(curvatures) < 0).sum())
            text += f", at a saddle of index {index}" if index else ", at a minimum"
        return f"<{text}>"

    def _section(self, q: Array) -> Array:
        return self.geometry + jnp.tensordot(q, self._frame.displacements, 1)

    def _shape_of(self, positions: Array) -> Array:
        shifts = (positions - self.geometry) * self.mass[:, None]
        return jnp.tensordot(self._frame.displacements, shifts, 2)

    def _kinetic_terms(self, q: Array) -> tuple[Array, Array]:
        return self._watson.quantum_terms(q)

    def _default_shape(self) -> np.ndarray:
        return np.zeros(len(self._frame.modes))

    def _require_order(self, order: int) -> None:
        if self._field.order is not None and order > self._field.order:
            raise PbnfError(self._field.limit)


class _Bent(Molecule):
    def project(self, positions: Any, velocities: Any, axis: Any = None) -> ReducedPoint:
        """As `MechanicalSystem.project`, for the motion relative to the centre of mass."""
        shape, xp = self.geometry.shape, array_module(self.mass, positions, velocities)
        centre = np.eye(shape[0]) - self.mass[None] / self.mass.sum()
        x, v = as_bodies(positions, shape), as_bodies(velocities, shape, "velocities")
        return super().project(centre @ xp.asarray(x), centre @ xp.asarray(v), axis)

    def _total_energy(self, q: Array, p: Array, eta: Array) -> Array:
        return self._watson.energy(q, p, eta) + as_scalar(self.potential(q), "potential")

    def _locate(self, positions: Array) -> tuple[Array, Array]:
        """Eckart's frame is the best fit of the geometry. Its quaternion is an eigenvector."""
        x = as_bodies(positions, self.geometry.shape)
        x = x - (self.mass @ x / self.mass.sum())[None]
        overlap = x.T @ (self.mass[:, None] * self.geometry)
        torque, trace = jnp.tensordot(CROSS, overlap, 2), jnp.trace(overlap)
        fit = jnp.block(
            [
                [trace[None, None], torque[None]],
                [torque[:, None], overlap + overlap.T - trace * np.eye(3)],
            ]
        )
        w, vector = jnp.split(jnp.linalg.eigh(fit)[1][:, -1], [1])
        turn = jnp.tensordot(vector, CROSS, 1)
        frame = jnp.eye(3) + 2 * (w[0] * turn + turn @ turn)
        return self._shape_of(x @ frame), frame


class _Linear(Molecule, CollinearSystem):
    def _kinetic_energy(self, q: Array, p: Array, across: Array) -> Array:
        return self._watson.energy(q, p, across)

    def _line(self, positions: Array) -> Array:
        return self.mass * self.geometry[:, 2] @ positions


def assemble(
    masses: Any, geometry: Any, hessian: Any, linear: bool, field: Callable[[Eckart], fields.Field]
) -> Molecule:
    """A molecule at a stationary geometry."""
    frame = eckart_frame(masses * DALTON, geometry, hessian, linear)
    self: Any = object.__new__(_Linear if linear else _Bent)
    self.masses, self.geometry, self.linear = masses, frame.geometry, linear
    self._frame, self._field, self._watson = frame, field(frame), Watson(frame, 3 - linear)
    parts, d = (self._section, self._field.potential), len(frame.modes)
    if linear:
        turning = np.pad(np.kron(np.eye(len(masses) - 2), CROSS[2, :2, :2]), (len(masses) - 1, 0))
        CollinearSystem.__init__(self, *parts, frame.masses, turning)
    else:
        options = {"shape_dimension": d, "locate": self._locate}
        MechanicalSystem.__init__(self, *parts, SO3(), frame.masses, **options)
    return self


def as_atoms(masses: Any, geometry: Any) -> tuple[Any, Any]:
    """The masses and the geometry, as NumPy arrays where they are known."""
    with jax.ensure_compile_time_eval():
        count, geometry = as_real(masses, "masses").size, as_real(geometry, "geometry")
        masses = as_positive(masses, "masses", count, mass=True)
    if count < 2:
        raise PbnfError("A molecule needs at least two atoms. Give one mass for each.")
    if geometry.shape != (count, 3):
        raise PbnfError(
            f"geometry must have shape {count, 3}, with a row (x, y, z) for each of the {count} "
            f"masses, but has shape {geometry.shape}."
        )
    masses, geometry = (np.asarray(x) if is_concrete(x) else x for x in (masses, geometry))
    if is_concrete(masses) and masses.min() > 900:
        raise PbnfError(f"The masses look like atomic units. Give daltons: divide by {DALTON}.")
    if is_concrete(geometry) and not (np.isfinite(geometry).all() and shortest_distance(geometry)):
        raise PbnfError("geometry must be finite, with no two atoms in one place.")
    return masses, geometry


def check_force_constants(geometry: Any, hessian: Any) -> bool:
    """Refuse a known geometry and Hessian that do not go together. Tells whether it is linear."""
    geometry, hessian = map(without_derivative, (geometry, hessian))
    if not is_concrete(geometry):
        return len(geometry) == 2
    geometry = np.asarray(geometry) - np.mean(geometry, axis=0)
    if (bond := shortest_distance(geometry)) < SHORTEST_BOND:
        raise PbnfError(
            f"The geometry looks like ångströms: its shortest bond is {bond:.3g}. Give it in bohr, "
            f"by multiplying it by {ANGSTROM:.10g}, and the force constants in hartree and bohr."
        )
    moves = np.tile(np.eye(3), len(geometry))
    turns = np.einsum("aij,nj->ani", CROSS, geometry / np.abs(geometry).max()).reshape(3, -1)
    for motions, cause in (moves, _NOT_CARTESIAN), (turns, _NOT_STATIONARY):
        if (
            is_concrete(hessian)
            and np.abs(motions @ hessian).max() > _ROUGH * np.abs(hessian).max()
        ):
            raise PbnfError(f"The force constants are not invariant: {cause}")
    return is_linear(geometry)


def _as_derivatives(value: Any, name: str, degree: int, count: int) -> Any:
    with jax.ensure_compile_time_eval():
        tensor: Any = as_real(value, name)
    if tensor.shape not in ((3 * count,) * degree, (count, 3) * degree):
        raise PbnfError(
            f"{name} must hold Cartesian derivatives, with shape {(3 * count,) * degree} or "
            f"{(count, 3) * degree}, but has shape {tensor.shape}."
        )
    tensor = array_module(tensor).asarray(tensor).reshape((3 * count,) * degree)
    symmetric = fields.symmetrised(tensor)
    if (
        is_concrete(tensor)
        and not np.abs(tensor - symmetric).max() <= _ROUGH * np.abs(tensor).max()
    ):
        raise PbnfError(
            f"{name} must be finite, and symmetric in all its indices. Fill in every entry, not "
            "only one of each set."
        )
    return symmetric


_NOT_CARTESIAN = (
    "they resist a translation. Give Cartesian derivatives that are not weighted by the masses, "
    "in the order x, y, z of each atom in turn."
)
_NOT_STATIONARY = (
    "they resist a rotation. Give the stationary geometry at which they were computed, in the "
    "same orientation and order of atoms."
)
