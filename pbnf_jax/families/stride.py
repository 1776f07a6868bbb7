"""Whether two equilibria of a sweep, one step apart, lie on the same branch.

The tangent at each end predicts a move m of z. With Δz the true move and H the Hessian, a step is

    linear   if at each end ∇h is linear in z over the prediction's error, Δz - m;
    steady   if |H|^-½ ΔH |H|^-½ is small, so that no curvature nears zero on the way;
    exact    if the trapezoid rule Δz = (m₀ + m₁)/2 holds to rounding.

A linear and steady step stays on its branch. Steady steps shrink towards a singular Hessian and
never pass it. At a true bifurcation the branch is smooth, so a short step is exact, and passes.
An imperfection ε adds about ε / curvature to the rule's defect, so the steps go round the bend.
No test depends on the units or the origin of z, except through their rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.equilibrium.newton import CriticalPoint, equilibrate
from pbnf_jax.families.family import Family
from pbnf_jax.jet.derivatives import derivatives

_EPS = np.finfo(float).eps
_MAX_BEND = 0.3  # relative change of the curvatures over a step
_MAX_MISFIT = 0.1  # of the gradient from its linear part, over a prediction's error
_FAR = 1000  # if the gradient is linear this many times further, its misfit is rounding
_MARGIN = 4  # over an estimate of rounding


class Stride(NamedTuple):
    """The findings on one step."""

    moves: Array  # axes (end, component)
    linear: Array
    steady: Array
    exact: Array
    change: Array  # of the equilibrated Hessian's entries


def examine(family: Family, parameters: Array, ends: CriticalPoint, origin: Array) -> Stride:
    """Test a step whose two ends are stacked on the first axis, in a walk from z = ``origin``."""
    scales, roots, inverse_roots, inverses = jax.vmap(_factor)(ends.hessian)
    travel, step = ends.z[1] - ends.z[0], parameters[1] - parameters[0]

    def respond(parameter: Array, z: Array) -> tuple[Array, Array]:
        """The gradient, and its linear change over the parameter's step."""
        return derivatives(family.at(parameter), z, step)[1::2]

    def probe(moves: Array, reach: Array) -> tuple[Array, Array]:
        """The gradients at a multiple of the errors. At the ends themselves, the moves too."""
        shifts = reach * (travel[None] - moves)
        gradients, forces = jax.vmap(respond)(parameters, ends.z + shifts)
        tangents = -_apply(inverses, forces)
        # A degenerate end has no tangent, and borrows that of the other.
        tangents = jnp.where(ends.degenerate[:, None], tangents[::-1], tangents)
        return jnp.where(reach == 0, tangents, moves), gradients - _apply(ends.hessian, shifts)

    # The loop compiles h only once.
    moves, residuals = jax.lax.scan(probe, 0 * ends.z, jnp.array([0.0, 1, _FAR]))
    own, near, far = residuals
    error = _size(_apply(roots, travel[None] - moves))
    straight = _size(_apply(inverse_roots, far - own)) <= 0.01 * _FAR * error
    noise = _apply(jnp.abs(inverse_roots), _EPS * _apply(jnp.abs(ends.hessian), jnp.abs(ends.z)))
    misfit = _size(_apply(inverse_roots, near - own))
    linear = straight | (misfit <= _MAX_MISFIT * error + _MARGIN * _size(noise))
    linear |= _size((travel[None] - moves) / scales) <= 2 * _size(ends.uncertainty / scales)

    rounding = ends.uncertainty + _EPS * jnp.abs(origin)[None]
    rounding += jnp.where(straight[:, None], jnp.abs(_apply(inverses, near - own)), 0)
    # A parameter that is rounded moves the point along the branch.
    share = jnp.where(step != 0, jnp.abs(parameters[1] / step), np.inf).min()
    rounding += jnp.where(share < np.inf, _EPS * share, 0) * jnp.abs(moves)

    difference, scale = ends.hessian[1] - ends.hessian[0], scales[0]
    defect = travel - moves.mean(axis=0)
    return Stride(
        moves=moves,
        linear=(linear | ends.degenerate).all(),
        steady=jnp.abs(inverse_roots[0] @ difference @ inverse_roots[0].T).max() <= _MAX_BEND,
        exact=_size(defect / scale) <= _MARGIN * _size(rounding.sum(axis=0) / scale),
        change=jnp.abs(scale[:, None] * difference * scale[None]).max(),
    )


def _factor(hessian: Array) -> tuple[Array, Array, Array, Array]:
    """The equilibrating scale, |H|^½, |H|^-½ and H⁻¹. Axes without curvature are left out."""
    scale = equilibrate(hessian)
    values, axes = jnp.linalg.eigh(scale[:, None] * hessian * scale[None])
    root = jnp.sqrt(jnp.abs(values))[:, None]
    inverse_root = jnp.where(root > 0, 1 / root, 0) * axes.T * scale[None]
    inverse = inverse_root.T @ (jnp.sign(values)[:, None] * inverse_root)
    return scale, root * axes.T / scale[None], inverse_root, inverse


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(axis=2)


def _size(vectors: Array) -> Array:
    return jnp.sqrt((vectors**2).sum(axis=-1))
