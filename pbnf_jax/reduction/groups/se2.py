"""Rigid motions of a plane, with a chart on the cylinder of body momenta."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.reduction.compiled import nan_unless
from pbnf_jax.reduction.groups.chart import Chart
from pbnf_jax.reduction.groups.group import LieGroup


def _cylinder_chart(w: Array, mu: Array) -> Array:
    u, v = w
    angular, x, y = nan_unless(jnp.any(mu[1:]), mu)
    cos, sin = jnp.cos(u), jnp.sin(u)
    return jnp.stack([angular + v, x * cos + y * sin, y * cos - x * sin])


class SE2(LieGroup):
    """Rotations and translations of the first two components of each point.

    A momentum is ``(L, P_x, P_y)``. Its orbit is a cylinder, on which u is the angle of the body
    relative to P and v is added to L. If P is zero, there are no orbit coordinates.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.SE2().momentum_map([[2, 0]], [[1, 3]]))
        [6. 1. 3.]
    """

    _chart = Chart("cylinder", _cylinder_chart, np.zeros(2))

    def __init__(self) -> None:
        generators = np.zeros((3, 3, 3))
        generators[0, :2, :2] = [[0, -1], [1, 0]]
        generators[1:, :2, 2] = np.eye(2)
        super().__init__(generators, affine=True)
