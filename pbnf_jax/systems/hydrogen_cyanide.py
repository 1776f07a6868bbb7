"""HCN on the surface of Murrell, Carter and Halonen (1982).

The parameters, in ångström and eV, are as listed in lauvergn/QuantumModelLib.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.reduction.mechanical import MechanicalSystem
from pbnf_jax.systems.chain import Chain
from pbnf_jax.systems.cluster import Cluster
from pbnf_jax.systems.parameters import as_positive

_ANGSTROM_PER_BOHR = 0.52917715
_EV_PER_HARTREE = 27.21183
_ELECTRON_MASSES_PER_AMU = 1822.888486

# D, Re, a1, a2 and a3 for the pairs CH, CN and NH.
_PAIRS = np.array(
    [
        [2.8521, 1.0823, 5.5297, 8.7166, 5.3082],
        [7.9282, 1.1718, 5.2448, 7.3416, 4.9785],
        [3.9938, 1.037, 3.0704, 0, 0],
    ]
)
# The three-body term: its size, centre, ranges, coordinates S = B (R − R0) and polynomial in S.
_SCALE = -3.0578
_R0 = np.array([1.9607, 2.2794, 1.8687])
_GAMMA = np.array([3.9742, 4.3688, 1.5176])
_B = np.array([[0.4436, 0.6091, 0.6575], [-0.8941, 0.2498, 0.3718], [0.0622, -0.7527, 0.6554]])
_POLYNOMIAL = {
    (0, 0, 0): 1.0,
    (1, 0, 0): 1.9076, (0, 1, 0): -0.5008, (0, 0, 1): -0.0149, (2, 0, 0): 0.6695,
    (0, 2, 0): -1.3535, (0, 0, 2): -1.0501, (1, 1, 0): 0.2698, (1, 0, 1): -1.112,
    (0, 1, 1): 1.931, (3, 0, 0): -0.0877, (0, 3, 0): 0.0044, (0, 0, 3): 0.07,
    (2, 1, 0): 0.0898, (1, 2, 0): -1.0186, (2, 0, 1): -0.0911, (1, 0, 2): 0.0017,
    (0, 2, 1): 0.4567, (0, 1, 2): -0.884, (1, 1, 1): 0.3333, (4, 0, 0): -0.0367,
    (0, 4, 0): 0.4821, (0, 0, 4): 0.2564, (3, 1, 0): -0.0017, (2, 2, 0): -0.2278,
    (1, 3, 0): -0.1287, (3, 0, 1): 0.1759, (2, 0, 2): -0.0399, (1, 0, 3): -0.1447,
    (0, 3, 1): -0.3147, (0, 2, 2): 0.1233, (0, 1, 3): 0.3161, (2, 1, 1): 0.0919,
    (1, 2, 1): -0.0954, (1, 1, 2): 0.1778, (0, 5, 0): -0.1892,
}  # fmt: skip


def hcn(masses: Any = (1.007825, 12.0, 14.003074), *, linear: bool = False) -> MechanicalSystem:
    """The molecule HCN and its isomer CNH, in atomic units.

    The shape is the unweighted Jacobi coordinates ``(r, R, γ)``: the CN distance, the distance of
    H from the centre of mass of CN, and the angle between the two, which is zero for HCN. The
    saddle between the two isomers is bent.

    Args:
        masses: those of H, C and N, in atomic mass units.
        linear: set this for the isomers themselves, which are collinear. The shape is then r and
            the three components of R, in the frame of `linear_n_body`.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.systems.hcn().hamiltonian([2.153, 2.284, 1.168, 0, 0, 0], 0).round(5))
        -0.44402
    """
    masses = as_positive(masses, "masses", 3, mass=True) * _ELECTRON_MASSES_PER_AMU
    return (Chain if linear else Cluster)(masses, _surface, order=(2, 1, 0), weighted=False)


def _surface(distances: Array) -> Array:
    """The energy in hartree, from the distances (HC, HN, CN) in bohr."""
    r = _ANGSTROM_PER_BOHR * jnp.stack([distances[0], distances[2], distances[1]])
    depth, rest, a1, a2, a3 = _PAIRS.T
    x = r - rest
    pairs = -depth @ ((1 + x * (a1 + x * (a2 + x * a3))) * jnp.exp(-a1 * x))

    coefficients = np.zeros(np.max(list(_POLYNOMIAL), axis=0) + 1)
    coefficients[tuple(np.transpose(list(_POLYNOMIAL)))] = list(_POLYNOMIAL.values())
    s = _B @ (r - _R0)
    powers = jnp.stack([s**n for n in range(max(coefficients.shape))], axis=1)
    polynomial: Any = coefficients
    for k in (2, 1, 0):
        polynomial = polynomial @ powers[k, : coefficients.shape[k]]
    cutoff = jnp.prod(1 - jnp.tanh(_GAMMA * (r - _R0) / 2))
    return (pairs + _SCALE * polynomial * cutoff) / _EV_PER_HARTREE
