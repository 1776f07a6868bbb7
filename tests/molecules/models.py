"""Model molecules, and a writer of .fchk files for them."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import pbnf_jax as pb
from pbnf_jax.systems.hydrogen_cyanide import _surface

DALTON, HARTREE = 1822.888486209, 219474.6313632
WATER_MASSES = np.array([15.994915, 1.007825, 2.014102])
WATER = np.array([[0, 0, 0], [1.45, 1.1, 0.1], [-1.4, 1.15, 0]])
HCN_MASSES = np.array([1.007825, 12.0, 14.003074])


def distances(x):
    first, second = np.triu_indices(len(x), 1)
    return jnp.linalg.norm(x[first] - x[second], axis=1)


def water_of(first, second, across, bend=0.085):
    """Two Morse bonds, and a bend that softens as they stretch."""
    y, z = (1 - jnp.exp(-1.15 * (r - 1.81)) for r in (first, second))
    cosine = (first**2 + second**2 - across**2) / (2 * first * second)
    return 0.2 * (y**2 + z**2) - 0.005 * y * z + bend * (cosine + 0.25) ** 2 * (1 - 0.2 * (y + z))


def water(x, bend=0.085):
    return water_of(*distances(x), bend)


def hcn(x):
    return _surface(distances(x))


def cluster(x):
    return (0.1 * (1 - jnp.exp(2.5 - distances(x))) ** 2).sum()


def force_constants(potential, geometry):
    series = pb.taylor(lambda x: potential(x.reshape(-1, 3)), np.ravel(geometry), 4)
    return [np.asarray(series.tensor(degree)) for degree in (2, 3, 4)]


def fchk_text(masses, geometry, hessian, cubic=None, quartic=None, sixteen=False):
    """What Gaussian would write. In version 16, the displacements are opposite to the modes."""
    roots = np.repeat(masses, 3) ** 0.5
    rates, vectors = np.linalg.eigh(hessian / np.outer(roots, roots))
    modes = (vectors / roots[:, None]).T[np.abs(rates) > 1e-8]
    lower = np.tril_indices(len(hessian))
    arrays = {"Current cartesian coordinates": geometry, "Real atomic weights": masses}
    arrays |= {"Cartesian Gradient": 0 * geometry, "Cartesian Force Constants": hessian[lower]}
    if cubic is not None:
        slices = [(cubic @ mode)[lower] for mode in modes]
        slices += [(quartic @ mode @ mode)[lower] for mode in modes]
        arrays["Cartesian 3rd/4th derivatives"] = slices
    lengths = np.linalg.norm(modes, axis=1)
    unit = modes / lengths[:, None]
    waves = np.sqrt(np.abs(rates[np.abs(rates) > 1e-8]) / DALTON) * HARTREE
    arrays |= {"Vib-AtMass": masses, "Vib-E2": np.pad([waves, lengths**-2], ((0, 12), (0, 0)))}
    arrays["Vib-Modes"] = -unit if sixteen else unit
    arrays |= {"Anharmonic displacements": unit} if sixteen else {}
    lines = [
        "A model, 104°",
        "Freq      RHF",
        f"{'Number of atoms':43}I     {len(masses):12}",
    ]
    lines += [f"{'Route':43}C   N={2:12}", "#P HF/STO-3G Freq"]
    lines += [f"{'Nuclear derivative order':43}I     {2 + (cubic is not None):12}"]
    for name, share in ("Atomic numbers", 0.5), ("Integer atomic weights", 1):
        lines.append(f"{name:43}I   N={len(masses):12}")
        lines.append("".join(f"{max(round(share * mass), 1):12}" for mass in masses))
    for name, values in arrays.items():
        values = np.ravel(values)
        lines.append(f"{name:43}R   N={len(values):12}")
        lines += [
            "".join(f"{x:16.8E}" for x in values[k : k + 5]) for k in range(0, len(values), 5)
        ]
    return "\n".join(lines) + "\n"


def rotation(seed):
    return expm(np.cross(np.eye(3), np.sin(seed + np.arange(3)) * 2))
