"""Symmetry reduction: groups, orbit charts, reduced Hamiltonians and reconstruction."""

from pbnf_jax.reduction.anholonomic import anholonomic_bracket
from pbnf_jax.reduction.equilibrium import RelativeEquilibrium, relative_equilibrium
from pbnf_jax.reduction.groups.group import LieGroup
from pbnf_jax.reduction.groups.product import Product
from pbnf_jax.reduction.groups.se2 import SE2
from pbnf_jax.reduction.groups.so2 import SO2
from pbnf_jax.reduction.groups.so3 import SO3
from pbnf_jax.reduction.groups.torus import Torus
from pbnf_jax.reduction.groups.translations import Translations
from pbnf_jax.reduction.holonomy import Phases, phases
from pbnf_jax.reduction.lagrangian import LagrangianSystem
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.projection import ReducedPoint
from pbnf_jax.reduction.reconstruction import Trajectory, reconstruct
from pbnf_jax.reduction.system import ReducedSystem

__all__ = [
    "SE2",
    "SO2",
    "SO3",
    "LagrangianSystem",
    "LieGroup",
    "MechanicalSystem",
    "Phases",
    "Product",
    "ReducedPoint",
    "ReducedSystem",
    "RelativeEquilibrium",
    "Torus",
    "Trajectory",
    "Translations",
    "anholonomic_bracket",
    "phases",
    "reconstruct",
    "relative_equilibrium",
]
