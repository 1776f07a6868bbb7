"""Eckart's frame about a stationary geometry, with the normal coordinates as the shape.

Known values are handled by NumPy, which compiles nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import array_module, without_derivative

CROSS = np.cross(np.eye(3)[None, :], np.eye(3)[:, None])  # CROSS[a] @ x = e_a × x
_TIED = 1e-9  # of the largest eigenvalue


class Eckart(NamedTuple):
    """The atoms are at ``geometry + Σ q_k modes[k] / √masses`` in the body frame.

    Attributes:
        masses: in electron masses.
        geometry: about the centre of mass. The moments of inertia rise from x to z, except that a
            linear molecule lies along z.
        modes: orthonormal, with axes (mode, atom, component), by rising curvature. A linear
            molecule's bends follow its stretches, each along x and then along y.
        curvatures: the squared frequencies, which are negative at a saddle.
        axes: the body's axes, as columns, in the frame that the geometry was given in.
    """

    masses: Any
    geometry: Any
    modes: Any
    curvatures: Any
    axes: Any

    @property
    def displacements(self) -> Any:
        """Those of the atoms for a unit of each q."""
        return self.modes * self.masses[None, :, None] ** -0.5

    def inertia(self) -> tuple[Any, Any]:
        """The tensor at q = 0, and its derivatives there, with axes (row, column, mode)."""
        xp, roots = array_module(self), self.masses[:, None] ** 0.5
        turned = xp.einsum("aij,nj->ani", CROSS, roots * self.geometry)
        slopes = xp.einsum("ani,bij,knj->abk", turned, CROSS, self.modes)
        return xp.einsum("ani,bni->ab", turned, turned), slopes + slopes.swapaxes(0, 1)

    def coriolis(self) -> Any:
        """The matrices Z_a of the vibrational angular momentum π_a = pᵀ Z_a q."""
        xp = array_module(self)
        turned = xp.einsum("aij,lnj->anil", CROSS, self.modes)
        return xp.tensordot(self.modes, turned, ((1, 2), (1, 2))).swapaxes(0, 1)


def is_linear(geometry: np.ndarray) -> bool:
    """Whether the atoms are on a line, to a thousandth of its length."""
    spread = np.linalg.svd(geometry - geometry.mean(axis=0), compute_uv=False)
    return bool(spread[1] <= 1e-3 * spread[0])


def eckart_frame(masses: Any, geometry: Any, hessian: Any, linear: bool) -> Eckart:
    """The frame at a stationary geometry, whose Cartesian Hessian is a square matrix."""
    xp = array_module(masses, geometry, hessian)
    masses, geometry, hessian = map(xp.asarray, (masses, geometry, hessian))
    centred, count = geometry - (masses @ geometry / masses.sum())[None], len(masses)
    # The extent along an axis falls as the moment about it rises.
    axes = _eigh((1 if linear else -1) * centred.T @ (masses[:, None] * centred))[1]
    axes = xp.stack([axes[:, 0], xp.cross(axes[:, 2], axes[:, 0]), axes[:, 2]], axis=1)
    body, roots = centred @ axes, masses**0.5
    turn = xp.kron(xp.diag(1 / roots), axes)
    weighed = turn.T @ hessian @ turn
    if not linear:
        turned = xp.einsum("aij,nj->ani", CROSS, roots[:, None] * body).reshape(3, -1)
        curvatures, modes = _modes(
            weighed, xp.concatenate([xp.kron(roots[None], np.eye(3)), turned])
        )
        return Eckart(masses, body, modes.reshape(-1, count, 3), curvatures, axes)

    along, stretches = _modes(weighed[2::3, 2::3], roots[None])
    sideways = (weighed[::3, ::3] + weighed[1::3, 1::3]) / 2
    across, bends = _modes(sideways, xp.stack([roots, roots * body[:, 2]]))
    modes = xp.concatenate([xp.kron(stretches, np.eye(3)[2:]), xp.kron(bends, np.eye(3)[:2])])
    curvatures = xp.concatenate([along, xp.repeat(across, 2)])
    return Eckart(masses, body * np.eye(3)[2:], modes.reshape(-1, count, 3), curvatures, axes)


def _modes(hessian: Any, rigid: Any) -> tuple[Any, Any]:
    """The curvatures and the modes, as rows, that are normal to some orthogonal rigid motions."""
    xp = array_module(hessian, rigid)
    rigid = rigid / xp.linalg.norm(rigid, axis=1, keepdims=True)
    inner, count = np.eye(len(hessian)) - rigid.T @ rigid, len(hessian) - len(rigid)
    # The rigid motions are lifted above all others.
    height = 2 * without_derivative(xp.linalg.norm(hessian)) + 1e-300
    values, vectors = _eigh(inner @ hessian @ inner + height * rigid.T @ rigid)
    return values[:count], vectors.T[:count]


def _eigh(matrix: Any) -> tuple[Any, Any]:
    """Eigenvectors whose first large component is positive, and which do not mix if they tie."""
    xp = array_module(matrix)
    values, vectors = (np.linalg.eigh if xp is np else _traced_eigh)((matrix + matrix.T) / 2)
    first = xp.argmax(xp.abs(vectors) > 0.47 * xp.abs(vectors).max(axis=0, keepdims=True), axis=0)
    return values, vectors * xp.sign(xp.take_along_axis(vectors, first[None], 0))


@jax.custom_jvp
def _traced_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_traced_eigh.defjvp
def _perturb(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = _traced_eigh(*primals)
    change, gaps = vectors.T @ tangents[0] @ vectors, values[None] - values[:, None]
    tied = jnp.abs(gaps) <= _TIED * jnp.abs(values).max()
    mixing = change * jnp.where(tied, 0, 1 / jnp.where(tied, 1, gaps))
    return (values, vectors), (jnp.diagonal(change), vectors @ mixing)
