"""Poincaré-Birkhoff normal forms with JAX."""

import jax

jax.config.update("jax_enable_x64", True)

from pbnf_jax import plot, systems
from pbnf_jax.analysis.center import CenterManifold, center_manifold
from pbnf_jax.analysis.stability import Stability, stability
from pbnf_jax.analysis.transition import TransitionState, transition_state
from pbnf_jax.analysis.validity import Validity, validity
from pbnf_jax.checks.status import AccuracyWarning, PbnfError, Status
from pbnf_jax.equilibrium.find import Equilibrium, find_equilibrium
from pbnf_jax.export import to_csv, to_latex, to_table
from pbnf_jax.families.branch import Branch, continuation
from pbnf_jax.families.events import Event
from pbnf_jax.families.sweep import sweep
from pbnf_jax.files import load
from pbnf_jax.jet.taylor import taylor
from pbnf_jax.normalization.form import NormalForm, normal_form
from pbnf_jax.normalization.report import SmallDivisorWarning
from pbnf_jax.polynomial.polynomial import Polynomial
from pbnf_jax.reduction import (
    SE2,
    SO2,
    SO3,
    LagrangianSystem,
    LieGroup,
    MechanicalSystem,
    Phases,
    Product,
    ReducedPoint,
    ReducedSystem,
    RelativeEquilibrium,
    Torus,
    Trajectory,
    Translations,
    anholonomic_bracket,
    phases,
    reconstruct,
    relative_equilibrium,
)
from pbnf_jax.symbolic import from_sympy, to_sympy

__all__ = [
    "SE2",
    "SO2",
    "SO3",
    "AccuracyWarning",
    "Branch",
    "CenterManifold",
    "Equilibrium",
    "Event",
    "LagrangianSystem",
    "LieGroup",
    "MechanicalSystem",
    "NormalForm",
    "PbnfError",
    "Phases",
    "Polynomial",
    "Product",
    "ReducedPoint",
    "ReducedSystem",
    "RelativeEquilibrium",
    "SmallDivisorWarning",
    "Stability",
    "Status",
    "Torus",
    "Trajectory",
    "TransitionState",
    "Translations",
    "Validity",
    "anholonomic_bracket",
    "center_manifold",
    "continuation",
    "find_equilibrium",
    "from_sympy",
    "load",
    "normal_form",
    "phases",
    "plot",
    "reconstruct",
    "relative_equilibrium",
    "stability",
    "sweep",
    "systems",
    "taylor",
    "to_csv",
    "to_latex",
    "to_sympy",
    "to_table",
    "transition_state",
    "validity",
]
