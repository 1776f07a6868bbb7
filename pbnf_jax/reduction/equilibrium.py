"""Relative equilibria: the critical points of a reduced Hamiltonian."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError, Status, is_concrete, raise_on_failure
from pbnf_jax.equilibrium.find import Equilibrium, search
from pbnf_jax.equilibrium.implicit import newton
from pbnf_jax.recording.program import Program, trace
from pbnf_jax.reduction.compiled import evaluate, nan_unless
from pbnf_jax.reduction.groups.so3 import DEPRIT, nearest_principal_axis
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.system import ReducedSystem, as_system, join

# At this relative distance from a singular shape, the Hamiltonian can cancel six digits.
_NEAR = 1e-3
_NEARLY_SINGULAR = (
    "The shape is nearly singular: the bodies are close to collinear or to the axis, or some are "
    "far lighter than the rest. Results can lose six digits or more. For a very light body, use "
    "the restricted problem, or the planar one with that body second. Near a line, use "
    "systems.linear_n_body."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RelativeEquilibrium(Equilibrium):
    """An `Equilibrium` of ``system.hamiltonian(z, momentum)``, with the chart that its z is in.

    Attributes:
        momentum: as it was given. It selects the orbit and is the centre of a built-in chart.
        chart: the chart's name, or "none" if z has no orbit coordinates.
    """

    momentum: Array
    chart: str = dataclasses.field(metadata={"static": True})


def relative_equilibrium(
    system: ReducedSystem, momentum: Any, shape_guess: Any = ()
) -> RelativeEquilibrium:
    """A steady motion: ``p = AᵀJ``, ``ad*_{I⁻¹J} J = 0`` and ``∂V_eff/∂q = 0``.

    The search starts at the guessed shape with the body momentum given by `momentum`. For a
    `MechanicalSystem` with SO(3), it starts on the principal axis nearest to that, so ``[r, 0, 0]``
    asks for a rotation about the body's x axis, and a number r about its z axis. The result is in
    the chart that ``system.hamiltonian`` uses for the same momentum.

    Args:
        system: any `ReducedSystem`.
        momentum: selects the coadjoint orbit. At zero, z has no orbit coordinates. A traced
            momentum is taken to be generic, since it cannot set the length of z.
        shape_guess: the shape q, or positions in space with axes (body, component). A
            `Molecule` needs none.

    Examples:
        >>> import pbnf_jax as pb
        >>> kepler = pb.MechanicalSystem(lambda q: [[q[0], 0]], lambda q: -1 / q[0], pb.SO2(), 1)
        >>> print(pb.relative_equilibrium(kepler, 2, [3]).z.round(12))
        [4. 0.]
    """
    symmetry = as_system(system).symmetry
    # Under jit, a constant momentum must stay known: it decides the length of z.
    with jax.ensure_compile_time_eval():
        label, mu = as_real(momentum, "momentum"), symmetry._as_momentum(momentum)
    if is_concrete(mu) and not np.isfinite(mu).all():
        raise PbnfError(f"momentum must be finite, but is {momentum}.", Status.NOT_FINITE)
    chart, given = system._chart_at(mu), as_real(shape_guess, "shape_guess")
    shape = _as_shape(system, given if given.size else as_real(system._default_shape(), "shape"))
    pairs = len(chart.start) // 2

    def hamiltonian(z: Array, momentum: Any) -> Array:
        _require_length(system, shape.size, pairs)
        return system.hamiltonian(z, momentum)

    blank: Any = np.zeros(2 * (shape.size + pairs))
    program = trace(hamiltonian, blank, (momentum,))

    w: Any = chart.start
    if chart is DEPRIT and isinstance(system, MechanicalSystem):
        w = nearest_principal_axis(system.inertia(shape), mu)

    def start(q: Array, mu: Array, w: Array) -> tuple[Array, Array, Array]:
        status, p = system._status(q), system._rest_momentum(q, chart.function(w, mu))
        z = jax.lax.stop_gradient(nan_unless(status == Status.OK, join(q, p, w)))
        return z, status, system._status(q, _NEAR)

    guess, status, near = evaluate(start, shape, mu, w)
    raise_on_failure(status)
    found = search(program, guess)
    raise_on_failure(found.status, lambda code: _explain(code, system, program, guess, momentum))
    if is_concrete(near, found) and near and _nearby(system, found.z, momentum):
        warnings.warn(_NEARLY_SINGULAR, RuntimeWarning, stacklevel=2)
    if not is_concrete(status):
        found = dataclasses.replace(found, status=jnp.where(status, status, found.status))
    return RelativeEquilibrium(**vars(found), momentum=label, chart=chart.name)


def _as_shape(system: ReducedSystem, guess: Array) -> Array:
    if guess.ndim < 2:
        return guess if guess.ndim else guess[None]
    if not isinstance(system, MechanicalSystem) or system.locate is None:
        raise PbnfError(
            f"shape_guess must be one flat array, but has shape {guess.shape}. Positions serve as "
            "a guess only for a MechanicalSystem built with locate=..."
        )
    locate = system.locate
    return evaluate(lambda positions: as_real(locate(positions)[0], "locate's q"), guess)


def _require_length(system: ReducedSystem, shapes: int, pairs: int) -> None:
    """Make sure that `hamiltonian` will split z as it was joined."""
    expected = system.shape_dimension
    if expected is None:
        expected = system._shape_dimension(shapes + pairs)
    if expected != shapes:
        raise PbnfError(
            f"shape_guess has length {shapes}, but the system takes a shape of length {expected}. "
            "If its functions accept several lengths, build it with shape_dimension=..."
        )


def _nearby(system: ReducedSystem, z: Array, momentum: Any) -> Status:
    """The singularity that the shape of z is near, or OK."""
    q = system.split(z, momentum)[0]
    return Status(int(evaluate(lambda q: system._status(q, _NEAR), q)))


def _explain(
    code: Status, system: ReducedSystem, program: Program, guess: Array, momentum: Any
) -> str:
    if code != Status.NOT_CONVERGED:
        return (
            "The Hamiltonian is not finite at the guess. Check the potential there, and that a "
            "Lagrangian is regular."
        )
    singular = _nearby(system, newton(program, guess).z, momentum)
    if singular in {Status.ISOTROPY, Status.NOT_TRANSVERSE}:
        return f"The search heads for a shape where the reduction is singular. {singular.message}"
    return (
        "The search for a relative equilibrium did not converge. Start from a closer shape, and "
        "check that one exists at this momentum. For a collinear one, use systems.linear_n_body."
    )
