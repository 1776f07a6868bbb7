"""Symplectic diagonalisation of a quadratic Hamiltonian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.equilibrium.eigen import eig
from pbnf_jax.equilibrium.modes import (
    CENTER,
    FOCUS,
    FOCUS_PARTNER,
    SADDLE,
    apply_j,
    complexifier,
    structure,
)

_EPS = np.finfo(float).eps
_TIE = 1e-10  # rates that agree to this relative accuracy are equal
_ZERO = 1e-7  # rounding moves a double zero by √ε of the matrix's size
_PIVOT = 0.47  # a fraction that no symmetry is likely to produce


class Spectrum(NamedTuple):
    """The modes of an equilibrium, in the order and conventions of `modes`."""

    kinds: Array
    frequencies: Array
    basis: Array  # complex: z - z₀ = basis @ ζ
    tolerance: Array  # of each eigenvalue
    status: Array


class _Modes(NamedTuple):
    basis: Array
    eigenvalues: Array
    kinds: Array
    tolerance: Array
    status: Array


def diagonalize(hessian: Array) -> Spectrum:
    """Find the basis in which ½ zᵀ hessian z is a sum of modes."""
    d = len(hessian) // 2
    scale = _balance(hessian)
    basis, values, kinds, tolerance, status = _decompose(
        apply_j(scale[:, None] * hessian * scale[None])
    )
    # Each mode is free up to (x, y) → (g x, y / g). Fixing g here, outside the derivative rule,
    # keeps the basis a differentiable function of the Hessian.
    u, v = basis[:, :d], basis[:, d:]
    pivot = jnp.take_along_axis(u, _first_large(jnp.abs(jax.lax.stop_gradient(u)))[None], 0)
    gauge = jnp.abs(pivot) / pivot * (_squared_norms(v) / _squared_norms(u))[None] ** 0.25
    basis = scale[:, None] * jnp.concatenate([u * gauge, v / gauge], axis=1)
    return Spectrum(kinds, signed_rates(kinds, values), basis, tolerance, status)


def signed_rates(kinds: Array, values: Array) -> Array:
    """The frequencies, from the eigenvalues."""
    return jax.lax.select_n(kinds, values.real, values.real, -values.imag, values.imag)


def real_matrix(spectrum: Spectrum) -> Array:
    """The real symplectic matrix with z - z₀ = matrix @ w."""
    return (spectrum.basis @ complexifier(spectrum.kinds)).real


def inverse_basis(basis: Array, kinds: Array) -> Array:
    """The inverse of a symplectic basis. Zero columns give zero rows."""
    dual_u, dual_v = jnp.split(apply_j(basis).T, 2)
    brackets = structure(kinds)[:, None]
    return jnp.concatenate([brackets * dual_v, -brackets * dual_u])


def _squared_norms(columns: Array) -> Array:
    return (columns.real**2 + columns.imag**2).sum(axis=0)


def _first_large(sizes: Array) -> Array:
    """The first index that is comparable with the largest, so that ties keep the user's order."""
    return jnp.argmax(sizes >= _PIVOT * sizes.max(axis=0, keepdims=True), axis=0)


def _balance(hessian: Array) -> Array:
    """The symplectic scaling (s, 1/s) that minimises the Hessian's norm, and so removes units."""
    d = len(hessian) // 2
    fixed = np.eye(2 * d, k=d) + np.eye(2 * d, k=-d)  # the q_i p_i entries, which s leaves alone
    floor = (1e-10 * jnp.diagonal(hessian, d)) ** 2

    def improve(scale: Array, _: None) -> tuple[Array, None]:
        rows = ((scale[:, None] * hessian * scale[None] * (1 - fixed)) ** 2).sum(axis=1)
        by_q, by_p = rows[:d] + floor, rows[d:] + floor
        free = (by_q > 0) & (by_p > 0)
        factor = (jnp.where(free, by_p, 1) / jnp.where(free, by_q, 1)) ** 0.125
        return scale * jnp.concatenate([factor, 1 / factor]), None

    return jax.lax.scan(improve, jnp.ones(2 * d), length=40)[0]


@jax.custom_jvp
def _decompose(flow: Array) -> _Modes:
    """Split off one mode after another from the linear flow ż = flow @ z."""
    d = len(flow) // 2
    size = jnp.abs(flow).max()
    spectrum, right = eig(flow)
    left = jnp.linalg.inv(right)
    tolerances = _TIE * jnp.abs(spectrum) + 50 * _EPS * size * jnp.sqrt(_squared_norms(left.T))
    targets, kinds, tolerance = _choose_modes(spectrum, tolerances)

    def split_off(basis: Array, k: Array) -> tuple[Array, None]:
        cluster = jnp.abs(spectrum - targets[k]) <= tolerance[k]
        projector = (right * cluster[None]) @ left
        projector -= basis @ (inverse_basis(basis, kinds) @ projector)
        pair = jnp.where(kinds[k] == CENTER, _center_pair(projector), _hyperbolic_pair(projector))
        columns = basis.reshape(2 * d, 2, d)
        pair = jnp.where(kinds[k] == FOCUS_PARTNER, columns[:, :, k - 1].conj(), pair)
        return columns.at[:, :, k].set(pair).reshape(basis.shape), None

    basis, _ = jax.lax.scan(split_off, jnp.zeros(flow.shape, complex), jnp.arange(d))
    reduced = inverse_basis(basis, kinds) @ flow @ basis
    values = jnp.diagonal(reduced)[:d]
    residual = jnp.abs(reduced - jnp.diag(jnp.concatenate([values, -values]))).max()
    status = first_failure(
        (jnp.abs(spectrum).min() <= _ZERO * size, Status.ZERO_EIGENVALUE),
        (~(residual <= 1e-8 * jnp.abs(spectrum).max()), Status.JORDAN_BLOCK),
    )
    return _Modes(basis, values, kinds, tolerance, status)


@_decompose.defjvp
def _perturb(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Modes, _Modes]:
    """First-order perturbation theory, in which modes with equal rates do not mix."""
    modes = _decompose(*primals)
    change = inverse_basis(modes.basis, modes.kinds) @ tangents[0] @ modes.basis
    spectrum = jnp.concatenate([modes.eigenvalues, -modes.eigenvalues])
    gaps = spectrum[None] - spectrum[:, None]
    tied = jnp.abs(gaps) <= jnp.tile(modes.tolerance, 2)[None]
    mixing = change * jnp.where(tied, 0, 1 / jnp.where(tied, 1, gaps))
    d = len(modes.kinds)
    fixed: Any = np.zeros(d, jax.dtypes.float0), jnp.zeros(d), np.zeros((), jax.dtypes.float0)
    return modes, _Modes(modes.basis @ mixing, jnp.diagonal(change)[:d], *fixed)


def _choose_modes(spectrum: Array, tolerances: Array) -> tuple[Array, Array, Array]:
    """One eigenvalue for each mode, sorted, with its kind and tolerance."""
    real, imaginary = spectrum.real, spectrum.imag
    center, saddle = jnp.abs(real) <= tolerances, jnp.abs(imaginary) <= tolerances
    rates = jnp.where(center, imaginary, real)
    kinds = jnp.where(center, CENTER, jnp.where(saddle, SADDLE, FOCUS))
    kinds = jnp.where((rates > 0) & (saddle | (imaginary > 0)), kinds, CENTER + 1)
    # The chosen eigenvalues come first. That of a focus-focus pair serves both of its modes.
    beyond = np.arange(len(spectrum) // 2) - (kinds == SADDLE).sum()
    repeats = jnp.clip((beyond + 1) // 2, 0, (kinds == FOCUS).sum())
    chosen = jnp.lexsort((rates, kinds))[np.arange(len(beyond)) - repeats]
    partner = (kinds[chosen] == FOCUS) & (beyond % 2 == 1)
    kinds = jnp.where(partner, FOCUS_PARTNER, jnp.minimum(kinds[chosen], CENTER))
    return spectrum[chosen], kinds.astype(np.int32), tolerances[chosen]


def _hyperbolic_pair(projector: Array) -> Array:
    """Columns (u, v) for the eigenvalues ±λ: a column of the projector, and its dual row."""
    axis = _first_large(jnp.abs(jnp.diagonal(projector)))
    u, v = projector[:, axis], -apply_j(projector[axis]) / projector[axis, axis]
    # At a slow saddle their lengths differ widely, which would magnify the rounding of the longer.
    ratio = (_squared_norms(v) / _squared_norms(u)) ** 0.25
    return jnp.stack([u * ratio, v / ratio], axis=1)


def _center_pair(projector: Array) -> Array:
    """Columns (u, conj u), with u chosen for ±iω so that the Krein form is positive on it."""
    n = len(projector)
    krein = 1j * apply_j(projector)  # Hermitian: the form on the projected axes
    sizes = jnp.abs(krein)
    # Where ω and -ω both occur the form can vanish on every axis; a sum of two then serves.
    i, j = jnp.divmod(jnp.argmax(sizes), n)
    mixed = projector[:, i] + projector[:, j] * krein[j, i] / sizes[i, j]
    on_axis = jnp.diagonal(sizes).max() > 0.25 * sizes.max()
    u = jnp.where(on_axis, projector[:, _first_large(jnp.diagonal(sizes))], mixed)
    area = 2 * (u.real * apply_j(u.imag)).sum()
    u = jnp.where(area > 0, u, u.conj()) / jnp.sqrt(jnp.abs(area))
    return jnp.stack([u, u.conj()], axis=1)
