"""The Taylor series of a Hamiltonian in scaled complex normal coordinates, ζ = scales · ζ̂.

Its series along the directions of a grid are interpolated to coefficients. A few more directions
show the rounding, and whether the point that the user gave was near the equilibrium.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import Status, first_failure
from pbnf_jax.compilation.stage import Effort, repeat, stage_for, under_transforms
from pbnf_jax.equilibrium.diagonalize import Spectrum, inverse_basis, real_matrix
from pbnf_jax.equilibrium.modes import change_coordinates
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.jet.expand import expand
from pbnf_jax.jet.series import twin_misfit, twins
from pbnf_jax.normalization.accuracy import Noise
from pbnf_jax.normalization.scaling import better_scales, mode_energies
from pbnf_jax.normalization.terms import effort
from pbnf_jax.polynomial.grid import grid
from pbnf_jax.polynomial.tables import real_product
from pbnf_jax.recording.program import Program

# A point is near the equilibrium if, at its distance, the higher terms are below this
# fraction of the quadratic ones.
_NEAR = 1e-3
_REAL_ORDER = 6  # up to here, real directions are as accurate as complex ones, and far cheaper
_MAX_PASSES = 12


class Site(NamedTuple):
    """An equilibrium with its modes, and the point that the user gave for it."""

    program: Program
    given: Array
    point: CriticalPoint
    spectrum: Spectrum


class Expansion(NamedTuple):
    """Packed coefficients in ζ̂, and whether to expand ``again`` at the scales of the next pass."""

    coefficients: Array
    scales: Array
    noise: Noise
    status: Array
    again: Array
    next_pass: "Pass"


class Pass(NamedTuple):
    """The scales to expand at, and how many passes went before."""

    scales: Any
    number: Any = np.int32(0)


def _at_fixed_scales(expansion: Any) -> Any:
    """The choice of scales has no derivative, so only the last pass is differentiated."""
    differentiable = jax.custom_jvp(expansion, nondiff_argnums=(2,))

    @differentiable.defjvp
    def rule(order: int, primals: Any, tangents: Any) -> tuple[Expansion, Expansion]:
        result = differentiable(*primals, order)
        last = Pass(jax.lax.stop_gradient(result.scales))
        _, change = jax.jvp(lambda site: _expand(site, order, last), primals[:1], tangents[:1])
        return result, change

    return differentiable


@under_transforms(_at_fixed_scales)
def expansion(site: Site, scales: Array, order: int) -> Expansion:
    """Expand about the site's equilibrium, at these scales or, if it pays, at better ones."""
    once = functools.partial(_expand, site, order)
    return repeat(once, Pass(scales), lambda last: last.next_pass, lambda _, new: new, site)


def _expand(site: Site, order: int, this: Pass) -> Expansion:
    return _interpolate(*_directional_series(site, this.scales, order), site.spectrum, this, order)


class Frame:
    """The grid of directions for an order, in the scaled normal coordinates of a spectrum."""

    def __init__(self, spectrum: Spectrum, scales: Array, order: int) -> None:
        self.grid = grid(scales.size, order, real=order <= _REAL_ORDER)
        self.size, self._spectrum, self._scales = len(self.grid.labels), spectrum, scales

    def directions(self, extra: Array) -> Callable[[Array], Array]:
        """As `Grid.after`, in the user's coordinates."""
        basis = real_matrix(self._spectrum) if self.grid.real else self._spectrum.basis
        basis, points = basis * self._scales[None], self.grid.after(extra)
        return lambda numbers: real_product(basis, points(numbers).T).T

    def coefficients(self, values: Array) -> Array:
        """Axes (monomial in ζ̂, function), from series with axes (degree, direction, function)."""
        columns = jax.vmap(self.grid.coefficients, 2, 1)(values).astype(complex)
        if not self.grid.real:
            return columns
        return change_coordinates(columns, self._spectrum.kinds, self.grid.order, to_real=False)


@stage_for(lambda site, scales, order: max(effort(scales.size, order), Effort.OPTIMISED))
def _directional_series(site: Site, scales: Array, order: int) -> tuple[Array, Array, Noise]:
    """The series along the grid's directions, whether the given point was near, and the noise."""
    program, given, point, spectrum = site
    n, d, frame = given.size, given.size // 2, Frame(spectrum, scales, order)
    known: Any = jax.lax.stop_gradient((given - point.z, point.uncertainty, spectrum))
    shift, uncertainty, spectrum = known
    inverse = inverse_basis(spectrum.basis, spectrum.kinds) / scales[:, None]
    spread = jnp.abs(inverse) * uncertainty[None]

    # Two twins, and two directions that go as far as the given point in each mode.
    offset = jnp.abs((inverse * shift[None]).sum(axis=1))
    reach = jnp.where(
        (jnp.abs(shift) <= 4 * uncertainty).all(), 0, jnp.maximum(offset[:d], offset[d:])
    )
    angles = np.arange(1, 1 + 2 * n).reshape(2, n) ** 2
    phases = np.sqrt(2) * np.cos(angles) if frame.grid.real else np.exp(1j * angles)
    extra = twins(phases[0] * min(1, np.sqrt(order / n))), phases * jnp.tile(reach, 2)[None]
    directions, count = frame.directions(jnp.concatenate(extra)), 4 + frame.size
    values, rounding, _ = expand(program, point.z, directions, count, max(order, 4), spread.sum())
    along_twins, towards_given, on_grid = jnp.split(jax.lax.stop_gradient(values), [2, 4], axis=1)
    quadratic = (mode_energies(spectrum, scales) * reach**2).sum()
    near = jnp.abs(towards_given[3:]).max() <= _NEAR * quadratic
    noise = Noise(
        series=twin_misfit(along_twins[: order + 1]),
        # These two are bounds, about ten times what is typical.
        energy=jax.lax.stop_gradient(rounding) / 10,
        position=spread.max(axis=1) / 10,
        beyond=jnp.abs(on_grid[order + 1 :][:1]).max(initial=0),
    )
    return values[: order + 1, 4:], near, noise


@stage_for(lambda values, *_: values.size > 20_000)
def _interpolate(
    values: Array, near: Array, noise: Noise, spectrum: Spectrum, this: Pass, order: int
) -> Expansion:
    coefficients = Frame(spectrum, this.scales, order).coefficients(values[..., None])[:, 0]
    status = first_failure(
        (~jnp.isfinite(coefficients).all(), Status.NOT_SMOOTH), (~near, Status.NOT_AN_EQUILIBRIUM)
    )
    known = jax.lax.stop_gradient((values, coefficients, spectrum))
    scales, worthwhile = better_scales(*known, this.scales, order)
    again = worthwhile & (this.number < _MAX_PASSES)
    return Expansion(coefficients, this.scales, noise, status, again, Pass(scales, this.number + 1))
