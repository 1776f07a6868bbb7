"""Time steps that stay on a Lie group. Importing this module imports diffrax.

The frame is ``g exp(Θ)``. A Runge-Kutta step advances Θ from zero in the Lie algebra, and the next
step starts by moving it into g.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from pbnf_jax.compilation.stage import Stage
from pbnf_jax.recording.program import Program
from pbnf_jax.reduction.compiled import nan_unless
from pbnf_jax.reduction.groups.algebra import dexp

_MAX_STEPS = 1_000_000
# B_n / n! for n = 2, 4, …, 12, which is well past the order of the steps.
_BERNOULLI = 1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000


@Stage
def solve(
    field: Program, algebra: Any, start: Any, sizes: Array, times: Array, tolerance: Any
) -> tuple[Array, Array, Array]:
    """x and the frame at each time, with a leading time axis, and whether the last was reached.

    Args:
        field: ``(t, x) -> (dx/dt, ξ)``, each joined into one vector.
        algebra: the generators and the structure constants.
        start: x and the frame at ``times[0]``.
        sizes: the natural sizes of the components of ``(x, Θ)``.
        times: increasing or decreasing.
        tolerance: the error of one step, relative to those sizes.
    """
    (x, g), (generators, gamma), duration = start, algebra, times[-1] - times[0]

    def pack(x: Array, g: Array) -> Array:
        return jnp.concatenate([x, jnp.zeros(sizes.size - x.size), g.ravel()])

    def unpack(y: Array) -> tuple[Array, Array]:
        frame = y[sizes.size :].reshape(g.shape)
        turn = jnp.tensordot(y[x.size : sizes.size], generators, 1)
        return y[: x.size], frame + frame @ dexp(turn, turn)

    # Time runs from 0 to 1, so that no step size has a unit.
    def rates(s: Any, y: Array, _: Any) -> Array:
        rate = duration * field(jnp.concatenate([times[:1] + s * duration, y[: x.size]]))
        turning = _turning(generators, gamma, y[x.size : sizes.size], rate[x.size :])
        return jnp.concatenate([rate[: x.size], turning, jnp.zeros(g.size)])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        _Restarting(restart=lambda y: pack(*unpack(y))),
        t0=0.0,
        t1=1.0,
        dt0=1e-4,
        y0=pack(x, g),
        saveat=diffrax.SaveAt(
            ts=jnp.clip((times - times[0]) / jnp.where(duration, duration, 1), 0, 1)
        ),
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance,
            atol=tolerance * jnp.pad(sizes, (0, g.size), constant_values=1),
            norm=lambda error: jnp.max(jnp.abs(error)),
            dtmin=1e-15,
            force_dtmin=False,
        ),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    return *jax.vmap(unpack)(solution.ys), solution.result == diffrax.RESULTS.successful


def _turning(generators: Array, gamma: Array, theta: Array, xi: Array) -> Array:
    """``dΘ/dt = ad/(1 − exp(−ad)) ξ``. It is NaN beyond a radian, which shortens the step."""
    ad, turn = jnp.tensordot(theta, gamma, 1).T, jnp.tensordot(theta, generators, 1)
    square, even = ad @ ad, jnp.zeros(xi.shape)
    for coefficient in reversed(_BERNOULLI):
        even = square @ (even + coefficient * xi)
    small = (jnp.abs(ad * ad.T).sum() <= 2) & (jnp.abs(turn * turn.T).sum() <= 2)
    return nan_unless(small, xi + ad @ xi / 2 + even)


class _Restarting(diffrax.Dopri8):
    """Applies `restart` to the state before each step."""

    restart: Callable[[Array], Array] = lambda y: y

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *rest: Any) -> Any:
        # The state jumps, so the last step's final slope cannot be reused.
        return super().step(terms, t0, t1, self.restart(y0), args, rest[0], True)
