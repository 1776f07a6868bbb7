"""Symmetry reduction: groups, orbit charts, reduced Hamiltonians and reconstruction."""

from pbnf_jax.reduction.anholonomic import anholonomic_bracket
from pbnf_jax.reduction.groups.group import LieGroup
from pbnf_jax.reduction.groups.product import Product
from pbnf_jax.reduction.groups.se2 import SE2
from pbnf_jax.reduction.groups.so2 import SO2
from pbnf_jax.reduction.groups.so3 import SO3
from pbnf_jax.reduction.groups.torus import Torus
from pbnf_jax.reduction.groups.translations import Translations
from pbnf_jax.reduction.lagrangian import LagrangianSystem
from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.reduction.projection import ReducedPoint
from pbnf_jax.reduction.system import ReducedSystem

__all__ = [
    "SE2",
    "SO2",
    "SO3",
    "LagrangianSystem",
    "LieGroup",
    "MechanicalSystem",
    "Product",
    "ReducedPoint",
    "ReducedSystem",
    "Torus",
    "Translations",
    "anholonomic_bracket",
]
