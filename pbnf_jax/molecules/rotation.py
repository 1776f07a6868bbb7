"""Rotational constants, and their changes with vibration and rotation, in atomic units.

These come from the terms J μ(q) J / 2 and −J μ π of Watson's Hamiltonian, in second-order
perturbation theory. The Coriolis coupling within a degenerate set is of first order, and is left
out. The distortion constants are those of Watson's A reduction.
"""

from typing import Any, NamedTuple

import numpy as np

from pbnf_jax.checks.status import array_module
from pbnf_jax.molecules.eckart import Eckart

_ALIKE = 1e-4  # moments of inertia that agree to this share make a top


class Rotation(NamedTuple):
    """Each array is over the body's axes x, y and z, along its last axis.

    Attributes:
        constants: ħ²/2I, or zero about a line.
        alpha: for each of the frame's modes.
        quartic: the symmetric matrix T of the energy Σ T_ab J_a² J_b².
    """

    constants: Any
    alpha: Any
    quartic: Any


def signed_roots(curvatures: Any) -> Any:
    """The frequencies, with an imaginary one as a negative number."""
    xp = array_module(curvatures)
    return xp.sign(curvatures) * xp.sqrt(abs(curvatures))


def rotation(frame: Eckart, cubic: Any, linear: bool, tied: np.ndarray) -> Rotation:
    """From the cubic constants in the frame's modes, and whether each pair of those is tied."""
    xp, curvatures = array_module(frame, cubic), frame.curvatures
    inertia, slopes = frame.inertia()
    turns = np.array([1, 1, 1 - linear])
    mu = turns / (xp.diagonal(inertia) + (1 - turns))
    changes = -mu[:, None, None] * slopes * mu[None, :, None]  # ∂μ_ab/∂q_k

    harmonic = 3 / 8 * xp.einsum("a,abk,b->ka", mu**2, slopes**2, mu)
    gaps = curvatures[:, None] - curvatures[None]
    ratios = xp.where(
        tied, 0, (3 * curvatures[:, None] + curvatures[None]) / xp.where(tied, 1, gaps)
    )
    coriolis = xp.einsum("a,akl,kl->ka", mu**2 / 2, frame.coriolis() ** 2, ratios)
    shift = xp.einsum("aal,kkl,l->ka", changes, cubic, 1 / (4 * curvatures))
    alpha = (shift - harmonic - coriolis) / signed_roots(curvatures)[:, None]

    direct = xp.einsum("aak,bbk,k->ab", changes, changes, 1 / curvatures)
    crossed = xp.einsum("abk,k->ab", changes**2, 1 / curvatures) * (1 - np.eye(3))
    return Rotation(mu / 2, alpha, -(direct + 2 * crossed) / 8)


def alike(constants: Any) -> tuple[Any, Any]:
    """Whether A = B, and whether B = C."""
    a, b, c = constants
    return abs(a - b) <= _ALIKE * b, abs(b - c) <= _ALIKE * b


def distortion(constants: Any, quartic: Any, linear: bool) -> Any:
    """Δ_J, Δ_JK, Δ_K, δ_J and δ_K, with z along the axis a, or along a symmetric top's own axis."""
    xp = array_module(constants, quartic)

    def reduced(x: int, y: int, z: int, symmetric: Any) -> Any:
        t = quartic
        t400 = (3 * t[x, x] + 3 * t[y, y] + 2 * t[x, y]) / 8
        t220 = t[x, z] + t[y, z] - 2 * t400
        t202 = xp.where(symmetric, 0, (t[x, x] - t[y, y]) / 4)
        t022 = xp.where(symmetric, 0, (t[x, z] - t[y, z]) / 2 - t202)
        t004 = xp.where(symmetric, 0, (t[x, x] + t[y, y] - 2 * t[x, y]) / 16)
        gap = xp.where(symmetric, 1, constants[x] - constants[y])
        sigma = (2 * constants[z] - constants[x] - constants[y]) / gap
        t040 = t[z, z] - t220 - t400
        rows = t400 + 2 * t004, t220 - 12 * t004, t040 + 10 * t004, t202, t022 + 4 * sigma * t004
        return 0 - xp.stack(rows)

    if linear:
        return reduced(0, 1, 2, True)
    oblate, prolate = alike(constants)
    spherical = -(2 * xp.trace(quartic) + quartic.sum()) / 15 * np.eye(5)[0]
    top = xp.where(prolate, spherical, reduced(0, 1, 2, True))
    return xp.where(oblate, top, reduced(1, 2, 0, prolate))
