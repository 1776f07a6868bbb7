"""Ready-made systems and pair potentials."""

from pbnf_jax.systems.bodies import linear_n_body, n_body, planar_three_body, three_body
from pbnf_jax.systems.hydrogen_cyanide import hcn
from pbnf_jax.systems.pendulums import double_spherical_pendulum, spherical_pendulum
from pbnf_jax.systems.potentials import lennard_jones, morse, newtonian
from pbnf_jax.systems.restricted import (
    lagrange_point,
    polar_restricted_three_body,
    restricted_three_body,
)
from pbnf_jax.systems.rigid import rigid_body

__all__ = [
    "double_spherical_pendulum",
    "hcn",
    "lagrange_point",
    "lennard_jones",
    "linear_n_body",
    "morse",
    "n_body",
    "newtonian",
    "planar_three_body",
    "polar_restricted_three_body",
    "restricted_three_body",
    "rigid_body",
    "spherical_pendulum",
    "three_body",
]
