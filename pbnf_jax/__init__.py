"""Poincaré-Birkhoff normal forms with JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from pbnf_jax.checks.status import PbnfError, Status
from pbnf_jax.equilibrium.find import Equilibrium, find_equilibrium
from pbnf_jax.polynomial.polynomial import Polynomial
from pbnf_jax.jet.taylor import taylor
from pbnf_jax.normalization.form import NormalForm, normal_form
from pbnf_jax.normalization.report import SmallDivisorWarning
from pbnf_jax.analysis.center import CenterManifold, center_manifold
from pbnf_jax.reduction import *
from pbnf_jax import systems
