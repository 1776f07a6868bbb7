"""The way down: from positions and velocities in space to a reduced point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_real, as_vector
from pbnf_jax.checks.status import PbnfError, Status, is_concrete, raise_on_failure
from pbnf_jax.reduction.compiled import evaluate, nan_unless
from pbnf_jax.reduction.groups.group import LieGroup
from pbnf_jax.reduction.groups.so3 import DEPRIT, deprit_coordinates
from pbnf_jax.reduction.motions import Motions
from pbnf_jax.reduction.system import join

# How far a state may be from the system's constraints, relative to its size.
_SLACK = 1e-6


class ReducedPoint(NamedTuple):
    """A state as `reconstruct` takes it. Under ``jit`` or ``vmap``, a failure gives a z of NaNs.

    Attributes:
        z: the point ``(q, u, p, v)``.
        momentum: what `hamiltonian` takes with this z.
        frame: the group element g that takes the body frame to space.
    """

    z: Array
    momentum: Array
    frame: Array


def project(
    locate: Callable[[Array], tuple[Any, Any]],
    motions_at: Callable[[Any], Motions],
    symmetry: LieGroup,
    positions: Any,
    velocities: Any,
    axis: Any,
) -> ReducedPoint:
    """The work of `MechanicalSystem.project`."""
    positions, velocities = as_real(positions, "positions"), as_real(velocities, "velocities")
    if velocities.shape != positions.shape:
        raise PbnfError(
            f"velocities must have the positions' shape {positions.shape}, not {velocities.shape}."
        )
    if axis is not None and symmetry._chart is not DEPRIT:
        raise PbnfError("axis centres Deprit's chart, so it needs the symmetry SO3().")

    def to_body(positions: Array, velocities: Array) -> tuple[Any, ...]:
        q, frame = locate(positions)
        q, frame, motions = as_vector(q, "locate's q"), symmetry._as_element(frame), motions_at(q)
        if motions.positions.shape != positions.shape:
            raise PbnfError(
                f"positions must have shape {motions.positions.shape}, not {positions.shape}."
            )
        inverse = jnp.linalg.inv(frame)
        state = jax.jvp(lambda x: symmetry.act(inverse, x), (positions,), (velocities,))
        body, velocity = motions.metric.weigh(jnp.stack(state).reshape(2, -1))
        momenta, n = motions.weighed @ velocity, symmetry.dimension
        section = motions.metric.weigh(motions.positions.reshape(1, -1))[0]
        size = jnp.linalg.norm(motions.metric.weigh(positions.reshape(1, -1)))
        placed = jnp.linalg.norm(body - section) <= _SLACK * size
        allowed = motions.weighed.T @ jnp.linalg.solve(motions.weighed @ motions.weighed.T, momenta)
        tangent = jnp.linalg.norm(velocity - allowed) <= _SLACK * jnp.linalg.norm(velocity)
        # Momentum at the level of rounding is none, and has no direction to put on a chart.
        rounding = 1e-14 * jnp.linalg.norm(motions.weighed[:n], axis=1) * jnp.linalg.norm(velocity)
        eta = jnp.where(jnp.all(jnp.abs(momenta[:n]) <= rounding), 0.0, momenta[:n])
        return q, momenta[n:], eta, frame, motions.status(), placed, tangent

    q, p, eta, frame, *checks = evaluate(to_body, positions, velocities)
    if is_concrete(checks):
        _raise_for(*checks)
    chart = symmetry._chart_of(symmetry._orbit_dimension(eta))
    if not chart.centred:
        raise PbnfError("project cannot invert your own chart. Use the group's built-in one.")

    def to_chart(q: Array, p: Array, eta: Array, axis: Any, checks: Any) -> tuple[Array, Array]:
        status, placed, tangent = checks
        w, momentum = jnp.zeros(chart.start.size), eta.squeeze()
        if chart is DEPRIT:
            momentum = jnp.linalg.norm(eta)
            if axis is not None:
                axis = symmetry._as_components(axis, "axis")
                momentum = momentum * axis / jnp.linalg.norm(axis)
            w = deprit_coordinates(eta, symmetry._as_momentum(momentum))
            placed = placed * jnp.isfinite(symmetry.chart(w, momentum)).all()
        elif symmetry._chart is DEPRIT:
            momentum = jnp.zeros(())
        return nan_unless((status == Status.OK) & (placed * tangent > 0), join(q, p, w)), momentum

    z, momentum = evaluate(to_chart, q, p, eta, axis, checks)
    if is_concrete(z) and not np.isfinite(z).all():
        raise PbnfError(
            "The body momentum lies on a pole of the chart. Centre the chart on another axis, such "
            f"as axis={np.asarray(eta).tolist()}."
        )
    return ReducedPoint(z, momentum, frame)


def _raise_for(status: Any, placed: Any, tangent: Any) -> None:
    raise_on_failure(status)
    if not placed:
        raise PbnfError(
            "The positions are not a configuration that the system's shape coordinates cover. "
            "Check them against its constraints, such as the lengths of rods."
        )
    if not tangent:
        raise PbnfError(
            "The velocities are not finite, or break the system's constraints, as by stretching "
            "a rod. Remove the part that does."
        )
