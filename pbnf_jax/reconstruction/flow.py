"""The reduced flow, integrated together with the reconstruction equation ``ġ = g ξ``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_phase_point, as_real
from pbnf_jax.checks.status import PbnfError, Status, first_failure, is_concrete, raise_on_failure
from pbnf_jax.recording.program import trace
from pbnf_jax.reduction.compiled import evaluate
from pbnf_jax.reduction.system import ReducedSystem

Integrand = Callable[[Array, Array, Array], Array]


class Flow(NamedTuple):
    """Arrays with a leading time axis, the natural size of each component of z, and a status."""

    z: Array
    frames: Array
    integrals: Array
    sizes: Array
    status: Array


def integrate(
    system: ReducedSystem,
    orbit: Any,
    momentum: Any,
    times: Array,
    frame: Array,
    tolerance: Any,
    integrand: Integrand | None = None,
) -> Flow:
    """Follow an orbit, given by its first point or as a function of time.

    ``integrand(q, η, ξ)`` is integrated along it. Its axes are (anything, generator), and it has
    the units of ξ.
    """
    from pbnf_jax.reconstruction.munthe_kaas import solve

    tolerance = as_real(tolerance, "tolerance")
    if tolerance.ndim or (is_concrete(tolerance) and not 1e-16 < float(tolerance) < 1):
        raise PbnfError(f"tolerance must be a number between 1e-16 and 1, not {tolerance}.")
    symmetry, given = system.symmetry, callable(orbit)

    def start(times: Array, momentum: Any) -> tuple[Any, ...]:
        z = as_phase_point(orbit(times[0]) if given else orbit, "The orbit's z")
        q, _, eta = system.split(z, momentum)
        extra = integrand(q, eta, eta) if integrand else jnp.zeros((0, symmetry.dimension))
        z_sizes, sizes = _natural_sizes(system, z, momentum, times[-1] - times[0])
        singular = system._status(q)
        finite = jnp.isfinite(system.hamiltonian(z, momentum))
        status = first_failure((singular != Status.OK, singular), (~finite, Status.NOT_FINITE))
        x = jnp.concatenate([z[: 0 if given else None], jnp.zeros(extra.size)])
        all_sizes = jnp.concatenate([z_sizes[: 0 if given else None], *[sizes] * (len(extra) + 1)])
        return x, *jax.lax.stop_gradient((all_sizes, z_sizes)), status

    x, sizes, z_sizes, status = evaluate(start, times, momentum)
    raise_on_failure(status, lambda code: _BAD_START if code == Status.NOT_FINITE else None)
    n = 0 if given else z_sizes.size

    def field(state: Array, momentum: Any) -> Array:
        z = as_phase_point(orbit(state[0])) if given else state[1 : 1 + n]
        (q, p, eta), pull_back = jax.vjp(lambda z: system.split(z, momentum), z)
        gradient = jax.grad(system.energy, (0, 1, 2))(q, p, eta)
        by_q, by_p = jnp.split(pull_back(gradient)[0], 2)
        xi = gradient[2]
        extra = integrand(q, eta, xi).ravel() if integrand else jnp.zeros(0)
        return jnp.concatenate([jnp.concatenate([by_p, -by_q])[:n], extra, xi])

    program = trace(field, np.zeros(1 + x.size), (momentum,)).as_written()
    algebra = symmetry.generators, symmetry.structure_constants
    xs, frames, reached = solve(program, algebra, (x, frame), sizes, times, tolerance)
    if is_concrete(reached) and not reached:
        count = np.isfinite(np.asarray(frames)).all(axis=(1, 2)).sum()
        raise PbnfError(_STOPPED.format(np.asarray(times)[max(count - 1, 0)]), Status.NOT_FINITE)

    def finish(xs: Array, times: Array, status: Any, reached: Any) -> tuple[Array, Array, Array]:
        z = jax.vmap(lambda t: as_phase_point(orbit(t)))(times) if given else xs[:, :n]
        status = first_failure((status != Status.OK, status), (reached == 0, Status.NOT_FINITE))
        return z, xs[:, n:].reshape(len(xs), -1, symmetry.dimension), status

    z, integrals, status = evaluate(finish, xs, times, status, reached)
    return Flow(z, frames, integrals, z_sizes, status)


def _natural_sizes(
    system: ReducedSystem, z: Array, momentum: Any, duration: Array
) -> tuple[Array, Array]:
    """Sizes of the components of z and of ``∫ ξ dt``, from which no unit can tilt a tolerance.

    Each is the displacement that would cost the energy E in the second-order terms of h.
    """

    def energy(x: Array) -> Array:
        q, p, eta = system.split(x[: z.size], momentum)
        return system.energy(q, p, eta + x[z.size :])

    eta = system.split(z, momentum)[2]
    hessian, gradient = jax.jacfwd(lambda x: (jax.grad(energy)(x),) * 2, has_aux=True)(
        jnp.pad(z, (0, eta.size))
    )
    x = jnp.abs(jnp.concatenate([z, eta]))
    total = x @ (jnp.abs(hessian) @ x + jnp.abs(gradient))
    stiffness, mobility = jnp.split(jnp.abs(jnp.diagonal(hessian)), [z.size])
    rates = np.abs(system.symmetry._linear).max(axis=(1, 2))
    radian = 1 / np.where(rates, rates, 1)
    sizes = (
        jnp.where(stiffness > 0, jnp.sqrt(total / stiffness), 0),
        jnp.where(rates > 0, radian, jnp.sqrt(total * mobility) * jnp.abs(duration)),
    )
    # Without a size, a component is held to the relative tolerance alone.
    return jax.tree.map(lambda size: jnp.maximum(size, 1e-250), sizes)


_BAD_START = (
    "The Hamiltonian is not finite at the orbit's first point. Check that z is inside the chart, "
    "and that it has orbit coordinates exactly when the momentum needs them."
)
_STOPPED = (
    "The integration stopped after t = {:.6g}. The orbit runs into a collision, a collinear shape "
    "or the edge of its coordinates, or needs over a million steps. Centre the chart on another "
    "axis, or integrate over a shorter time."
)
