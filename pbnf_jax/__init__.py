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
from pbnf_jax.molecules.fchk import read_fchk
from pbnf_jax.molecules.molecule import Molecule
from pbnf_jax.molecules.vibrations import Vibrations, vibrations
from pbnf_jax.normalization.form import NormalForm, normal_form
from pbnf_jax.normalization.report import SmallDivisorWarning
from pbnf_jax.orbits.family import OrbitFamily
from pbnf_jax.orbits.find import periodic_orbits
from pbnf_jax.orbits.orbit import PeriodicOrbit
from pbnf_jax.polynomial.polynomial import Polynomial
from pbnf_jax.quantum.form import QuantumNormalForm, quantum_normal_form
from pbnf_jax.quantum.levels import Levels
from pbnf_jax.reconstruction.holonomy import Phases, phases
from pbnf_jax.reconstruction.trajectory import Trajectory, reconstruct
from pbnf_jax.reduction.anholonomic import anholonomic_bracket
from pbnf_jax.reduction.equilibrium import RelativeEquilibrium, relative_equilibrium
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
    "Levels",
    "LieGroup",
    "MechanicalSystem",
    "Molecule",
    "NormalForm",
    "OrbitFamily",
    "PbnfError",
    "PeriodicOrbit",
    "Phases",
    "Polynomial",
    "Product",
    "QuantumNormalForm",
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
    "Vibrations",
    "anholonomic_bracket",
    "center_manifold",
    "continuation",
    "find_equilibrium",
    "from_sympy",
    "load",
    "normal_form",
    "periodic_orbits",
    "phases",
    "plot",
    "quantum_normal_form",
    "read_fchk",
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
    "vibrations",
]
