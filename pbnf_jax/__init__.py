"""Poincaré-Birkhoff normal forms with JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from pbnf_jax.checks.status import PbnfError, Status
from pbnf_jax.equilibrium.find import Equilibrium, find_equilibrium
from pbnf_jax.polynomial.polynomial import Polynomial
