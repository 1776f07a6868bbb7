"""How far the body has turned when a reduced orbit closes, and why."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real
from pbnf_jax.checks.status import PbnfError, Status, is_concrete
from pbnf_jax.reconstruction.flow import Flow, integrate
from pbnf_jax.reduction.compiled import evaluate, nan_unless
from pbnf_jax.reduction.groups.so3 import SO3
from pbnf_jax.reduction.system import ReducedSystem, as_system

# An orbit is closed if its ends are this near, relative to how far it travels.
_GAP = 1e-6


class Phases(NamedTuple):
    """The two parts of the frame's net motion. Under ``jit`` or ``vmap``, a failure gives NaNs.

    Attributes:
        geometric: the part that depends only on the path. For SO(3) it lies in [−π, π].
        dynamic: the time integral of the locked velocity ``I⁻¹ J``, along J for SO(3).
    """

    geometric: Array
    dynamic: Array


def phases(system: ReducedSystem, orbit: Any, momentum: Any, period: Any) -> Phases:
    """The geometric and dynamic phase of a closed reduced orbit.

    After one period the body has moved by their sum. For SO(3), that is an angle about the angular
    momentum, modulo 2π. For an Abelian group there is one phase for each generator, and the
    geometric one is ``−∮ A dq``.

    Args:
        system: any `ReducedSystem` whose group is SO(3) or Abelian.
        orbit: the point z at time zero, or a function ``orbit(t)``, as in `reconstruct`.
        momentum: as in ``system.hamiltonian``.
        period: the time after which z returns.

    Examples:
        A Kepler ellipse closes in space too:

        >>> import numpy as np, pbnf_jax as pb
        >>> kepler = pb.MechanicalSystem(lambda q: [[q[0], 0]], lambda q: -1 / q[0], pb.SO2(), 1)
        >>> print(pb.phases(kepler, [1, 0.6], 0.8, 2 * np.pi).dynamic.round(6))
        6.283185
    """
    symmetry, period = as_system(system).symmetry, as_real(period, "period")
    rotations = isinstance(symmetry, SO3)
    if symmetry.structure_constants.any() and not rotations:
        raise PbnfError(f"Phases are defined for SO3 and the Abelian groups only. {_WHOLE_MOTION}")
    if rotations and is_concrete(momentum) and not np.any(momentum):
        raise PbnfError(f"At zero momentum there is no axis to turn about. {_WHOLE_MOTION}")
    if period.ndim or (is_concrete(period) and not 0 < float(period) < np.inf):
        raise PbnfError(f"period must be one positive number, not {period}.")

    def integrand(q: Array, eta: Array, xi: Array) -> Array:
        locked = system._locked_velocity(q, eta)
        if rotations:
            return (locked * eta / jnp.linalg.norm(eta))[None]
        return jnp.stack([locked, xi - locked])

    def finish(flow: Flow, momentum: Any) -> tuple[Phases, Array]:
        dynamic, geometric = flow.integrals[-1, 0], flow.integrals[-1, -1]
        if rotations:
            dynamic = dynamic.sum()
            angle = _angle(flow.frames[-1], system.split(flow.z[0], momentum)[2])
            geometric = (angle - dynamic + np.pi) % (2 * np.pi) - np.pi
        gap = _gap(flow)
        valid = (flow.status == Status.OK) & (gap <= _GAP)
        return Phases(*(nan_unless(valid, x.squeeze()) for x in (geometric, dynamic))), gap

    times = evaluate(lambda period: period * np.linspace(0, 1, 24), period)
    identity = jax.device_put(np.eye(symmetry.generators.shape[1]))
    flow = integrate(system, orbit, momentum, times, identity, 1e-13, integrand)
    result, gap = evaluate(finish, flow, momentum)
    if is_concrete(gap) and not gap <= _GAP:
        raise PbnfError(
            f"The orbit is not closed: after this period it misses its start by {float(gap):.1e} "
            f"of its size. Refine the period and the point until that is below {_GAP:g}."
        )
    return result


def _angle(rotation: Array, axis: Array) -> Array:
    """The angle of a rotation about a known axis."""
    twice_sine = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]] @ axis / jnp.linalg.norm(axis)
    return jnp.arctan2(twice_sine, jnp.trace(rotation) - 1)


def _gap(flow: Flow) -> Array:
    """The distance between the orbit's ends, over the farthest that it gets from its start."""
    offsets = flow.z - flow.z[:1]
    # A coordinate may be an angle that has gone round a few times.
    turns = jnp.round(offsets[-1] / (2 * np.pi))
    angles = (np.arange(turns.size) < turns.size // 2) & (jnp.abs(turns) < 100)
    gap = jnp.max(jnp.abs(offsets[-1] - 2 * np.pi * turns * angles) / flow.sizes)
    # The floor lets an equilibrium pass, which travels only by rounding.
    return gap / jnp.maximum(jnp.max(jnp.abs(offsets) / flow.sizes[None]), 1e-5)


_WHOLE_MOTION = "The net motion is reconstruct(...).frames[-1]."
