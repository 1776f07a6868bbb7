"""The way up: from a reduced orbit to the motion in space."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_vector
from pbnf_jax.checks.status import PbnfError, Status, blank_unless, is_concrete
from pbnf_jax.reconstruction.flow import integrate
from pbnf_jax.reduction.compiled import evaluate
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.system import ReducedSystem, as_system


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """A motion in space. Every array has a leading time axis.

    Attributes:
        z: the reduced points.
        frames: the group elements g that take the body frame to space.
        spatial_momentum: ``(Ad_g⁻¹)* η``, which a true orbit conserves.
        positions: ``g · section(q)``. This and the next two are None without a section.
        velocities: their time derivatives.
        momenta: the linear momenta, which are the velocities times the mass.
        status: a `Status` code.
    """

    z: Array
    frames: Array
    spatial_momentum: Array
    positions: Array | None
    velocities: Array | None
    momenta: Array | None
    status: Array

    @property
    def ok(self) -> Array:
        """Whether the integration succeeded."""
        return self.status == Status.OK


def reconstruct(
    system: ReducedSystem,
    orbit: Any,
    momentum: Any,
    times: Any,
    frame: Any = None,
    tolerance: Any = 1e-13,
) -> Trajectory:
    """Solve ``ġ = g ξ`` with ``ξ = ∂h/∂η`` along a reduced orbit, staying on the group.

    Args:
        system: any `ReducedSystem`.
        orbit: the point z at ``times[0]``, from which the reduced equations are integrated too; or
            a JAX function ``orbit(t)`` that returns z, such as the flow of a normal form.
        momentum: as in ``system.hamiltonian``.
        times: increasing or decreasing.
        frame: g at ``times[0]``. By default, the body frame starts as the frame of space.
        tolerance: the relative error of one step.

    Examples:
        >>> import numpy as np, pbnf_jax as pb
        >>> kepler = pb.MechanicalSystem(lambda q: [[q[0], 0]], lambda q: -1 / q[0], pb.SO2(), 1)
        >>> print(pb.reconstruct(kepler, [1, 0], 1, [0, 1, np.pi / 3]).positions[-1].round(6))
        [[0.5      0.866025]]
    """
    symmetry, times = as_system(system).symmetry, _as_times(times)
    identity = np.eye(symmetry.generators.shape[1])
    frame = symmetry._as_element(identity if frame is None else frame)
    symmetry._require_member(frame)
    flow = integrate(system, orbit, momentum, times, frame, tolerance)

    def lift(z: Array, frames: Array, momentum: Any, status: Any) -> Trajectory:
        spatial, x, v, p = jax.vmap(lambda z, g: _in_space(system, z, momentum, g))(z, frames)
        motion = Trajectory(z, frames, spatial, x, v, p, status.astype(jnp.int32))
        return blank_unless(status == Status.OK, motion)

    return evaluate(lift, flow.z, flow.frames, momentum, flow.status)


def _in_space(system: ReducedSystem, z: Array, momentum: Any, g: Array) -> tuple[Any, ...]:
    """The spatial momentum, positions, velocities and linear momenta at one time."""
    symmetry, (q, p, eta) = system.symmetry, system.split(z, momentum)
    if not isinstance(system, MechanicalSystem):
        return symmetry.coadjoint(g, eta), None, None, None
    motions = system._motions(q)
    qdot, xi = jax.grad(system.energy, (1, 2))(q, p, eta)
    body = jnp.tensordot(jnp.concatenate([xi, qdot]), motions.fields, 1)
    positions, velocities = jax.jvp(lambda x: symmetry.act(g, x), (motions.positions,), (body,))
    # Momenta are covectors, so the inverse motion pulls them back.
    pull_back = jax.vjp(lambda x: symmetry.act(jnp.linalg.inv(g), x), positions)[1]
    return (
        symmetry.coadjoint(g, eta),
        positions,
        velocities,
        *pull_back(motions.metric.momenta(body)),
    )


def _as_times(value: Any) -> Array:
    times = as_vector(value, "times")
    if times.size < 2:
        raise PbnfError("times must hold the starting time and at least one more.")
    if is_concrete(times):
        steps = np.diff(np.asarray(times))
        if not (np.isfinite(steps).all() and ((steps >= 0).all() or (steps <= 0).all())):
            raise PbnfError("times must be finite, and increasing or decreasing. Sort them.")
    return times
