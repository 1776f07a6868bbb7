"""The Taylor series of a Hamiltonian in scaled complex normal coordinates, ζ = scales · ζ̂.

Rounding errors are relative to the largest coefficient of a degree. The quadratic part does not
fix the ratio of a saddle's two axes, and a poor ratio makes some coefficients needlessly large.
So the series is examined and, in the rare case that it pays, expanded again at better scales.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.staging import is_plain, stage_for
from pbnf_jax.checks.status import Status, array_module, first_failure
from pbnf_jax.equilibrium.diagonalize import Spectrum, inverse_basis, real_matrix
from pbnf_jax.equilibrium.modes import CENTER, FOCUS_PARTNER, change_coordinates
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.jet.expand import expand
from pbnf_jax.jet.program import Program
from pbnf_jax.normalization.accuracy import Noise
from pbnf_jax.normalization.terms import effort, terms
from pbnf_jax.polynomial.grid import Grid, grid
from pbnf_jax.polynomial.monomials import count_up_to

# A point is near the equilibrium if, at its distance, the higher terms are below this
# fraction of the quadratic ones.
_NEAR = 1e-3
_TEST_DIRECTIONS = 2
_TWIN = 0.9  # a direction is expanded again at this length, to see the rounding
_REAL_ORDER = 6  # up to here, real directions are as accurate as complex ones, and far cheaper
_SHORT_ORDER = 6
_MAX_PASSES = 12
_GAIN = 30.0  # the fall in the top degree's size that is worth another pass
_RANGE = 350.0  # the natural logarithm of the sizes that are safe from overflow


class Site(NamedTuple):
    """An equilibrium with its modes, and the point that the user gave for it."""

    program: Program
    given: Array
    point: CriticalPoint
    spectrum: Spectrum
    unit: Any  # the scale to try first


class Expansion(NamedTuple):
    """Packed coefficients in ζ̂."""

    coefficients: Array
    scales: Array
    noise: Noise
    status: Array


class _Pass(NamedTuple):
    expansion: Expansion
    next_scales: Array
    again: Array
    passes: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def expansion(site: Site, order: int) -> Expansion:
    """Expand about the site's equilibrium."""
    return _passes(site, order, np.True_)


def _passes(site: Site, order: int, wanted: Any) -> Expansion:
    """Expand until the scales are good. Unless that is ``wanted``, they stay as they are."""
    blank = _blank(site, order)
    state = _Pass(blank, blank.scales, wanted, array_module(site).int32(0))

    def repeat(state: _Pass) -> _Pass:
        return _expand(site, state.next_scales, state.passes, order)

    if not is_plain(site):
        return jax.lax.while_loop(lambda state: state.again, repeat, state).expansion
    # Outside a loop of JAX's, each stage is compiled once for all callers.
    while state.again:
        state = repeat(state)
    return state.expansion


@expansion.defjvp
def _at_fixed_scales(order: int, primals: Any, tangents: Any) -> tuple[Expansion, Expansion]:
    site = jax.lax.stop_gradient(primals[0])
    # Centres have no axes to stretch, and a short series cannot overflow in any real units.
    wanted = (site.spectrum.kinds[0] != CENTER) | (order > _SHORT_ORDER)
    scales = _passes(site, order, wanted).scales
    return jax.jvp(lambda site: _expand(site, scales, 0, order).expansion, primals, tangents)


def prepare_expansion(site: Site, order: int, meanwhile: Callable[[Expansion], Any]) -> None:
    """Compile `expansion` in the background. ``meanwhile`` gets the shapes of its result."""
    blank = _blank(site, order)
    values, near, noise = _directional_series.prepare(site, blank.scales, order)
    meanwhile(blank)  # the quickest compilation should be the last to start
    _interpolate.prepare(values, near, noise, site.spectrum, blank.scales, np.int32(0), order)


def _blank(site: Site, order: int) -> Expansion:
    xp, n = array_module(site), site.given.size
    noise = Noise(xp.zeros(order + 1), xp.zeros(n), xp.zeros(()))
    scales = xp.ones(n) * xp.asarray(site.unit)
    return Expansion(xp.zeros(count_up_to(n, order), complex), scales, noise, xp.int32(0))


def _expand(site: Site, scales: Array, passes: Any, order: int) -> _Pass:
    values, near, noise = _directional_series(site, scales, order)
    return _interpolate(values, near, noise, site.spectrum, scales, passes, order)


@stage_for(lambda site, scales, order: effort(scales.size, order, quick=40_000))
def _directional_series(site: Site, scales: Array, order: int) -> tuple[Array, Array, Noise]:
    """The series along the grid's directions, whether the given point was near, and the noise."""
    program, given, point, spectrum, _ = site
    n, d = given.size, given.size // 2
    directions = _grid(n, order)
    basis = (real_matrix(spectrum) if directions.real else spectrum.basis) * scales[None]
    inverse = jax.lax.stop_gradient(inverse_basis(spectrum.basis, spectrum.kinds)) / scales[:, None]
    margin = jax.lax.stop_gradient((jnp.abs(inverse) * point.uncertainty[None]).sum())

    # A few more directions go as far as the given point in each mode, at unrelated phases.
    offset = jnp.abs((inverse * jax.lax.stop_gradient(given - point.z)[None]).sum(axis=1))
    offset = jnp.where((jnp.abs(given - point.z) <= 4 * point.uncertainty).all(), 0, offset)
    reach = jnp.maximum(offset[:d], offset[d:])
    angles = np.arange(1, 1 + n * _TEST_DIRECTIONS).reshape(-1, n) ** 2
    phases = np.sqrt(2) * np.cos(angles) if directions.real else np.exp(1j * angles)
    tests = basis @ (phases * jnp.tile(reach, 2)[None]).T
    twins = np.outer([1, _TWIN], phases[0] * min(1, np.sqrt(order / n)))
    points = np.pad(np.vstack([directions.points, twins]), (0, _TEST_DIRECTIONS))
    points[-_TEST_DIRECTIONS:, n:] = np.eye(_TEST_DIRECTIONS)
    columns = jnp.concatenate([basis, tests], axis=1)
    _, values = expand(program, point.z, columns, points, max(order, 4), margin=margin)

    quadratic = (_energies(spectrum, scales) * reach**2).sum()
    near = jnp.abs(values[3:, -_TEST_DIRECTIONS:]).max() <= _NEAR * quadratic

    size, known = len(directions.points), jax.lax.stop_gradient(values)
    misfit = known[:, size] - known[:, size + 1] / _TWIN ** np.arange(len(values))
    # The uncertainty is a bound, about ten times what is typical.
    position = (jnp.abs(inverse) * jax.lax.stop_gradient(point.uncertainty)[None]).max(axis=1) / 10
    beyond = jnp.abs(known[order + 1 :, :size][:1]).max(initial=0)
    return values[: order + 1, :size], near, Noise(jnp.abs(misfit[: order + 1]), position, beyond)


def _grid(n: int, order: int) -> Grid:
    return grid(n, order, real=order <= _REAL_ORDER)


@stage_for(lambda values, *_: values.size > 100_000)
def _interpolate(
    values: Array,
    near: Array,
    noise: Noise,
    spectrum: Spectrum,
    scales: Array,
    passes: Array,
    order: int,
) -> _Pass:
    directions = _grid(scales.size, order)
    coefficients = directions.coefficients(values)
    if directions.real:
        columns = coefficients[:, None].astype(complex)
        coefficients = change_coordinates(columns, spectrum.kinds, order, to_real=False)[:, 0]
    status = first_failure(
        (~jnp.isfinite(coefficients).all(), Status.NOT_SMOOTH), (~near, Status.NOT_AN_EQUILIBRIUM)
    )
    values, sizes, spectrum = jax.lax.stop_gradient((values, coefficients, spectrum))
    energy = _energies(spectrum, scales).max()

    # Powers of two bring the radius of nonlinearity to 1 if the series nears overflow.
    growth = _growth(jnp.abs(values).max(axis=1) / energy, np.arange(order + 1))
    growth = jnp.where(jnp.isfinite(growth), growth, -np.inf).max()
    extreme = jnp.isfinite(growth) & (jnp.abs(growth) * order > _RANGE)
    shrink = jnp.ldexp(1.0, -jnp.round(growth / np.log(2)).astype(np.int32))

    stretch, worthwhile = _stretch(jnp.abs(sizes) / energy, spectrum.kinds, order)
    factors = jnp.where(extreme, shrink, jnp.exp(jnp.concatenate([stretch, -stretch])))
    again = (extreme | worthwhile) & (passes < _MAX_PASSES)
    return _Pass(
        Expansion(coefficients, scales, noise, status), scales * factors, again, passes + 1
    )


def _energies(spectrum: Spectrum, scales: Array) -> Array:
    """The size of each mode's quadratic term at unit ζ̂."""
    return jnp.abs(spectrum.frequencies) * scales.reshape(2, -1).prod(axis=0)


def _growth(sizes: Array, degrees: np.ndarray) -> Array:
    """The logarithm of the inverse radius at which each term equals the quadratic part."""
    return jnp.where(degrees > 2, jnp.log(sizes) / np.maximum(degrees - 2, 1), -np.inf)


def _stretch(sizes: Array, kinds: Array, order: int) -> tuple[Array, Array]:
    """The t for which (x, y) → (eᵗ x, e⁻ᵗ y) in the hyperbolic modes makes the terms smallest."""
    table = terms(len(kinds), order)
    # A term that is lost in rounding may be as large as the rounding.
    noise = 1e-14 * jax.ops.segment_max(sizes, table.degrees, order + 1)[table.degrees]
    growth = _growth(jnp.maximum(sizes, noise), table.degrees)
    slopes = table.vectors.T / np.maximum(table.degrees - 2, 1)

    def stretched(t: Array) -> Array:
        return growth + (t[:, None] * slopes).sum(axis=0)

    def bisect(state: tuple[Array, Array]) -> tuple[Array, Array]:
        t, step = state
        pull = (slopes * jax.nn.softmax(20 * stretched(t))[None]).sum(axis=1)
        pull = jnp.where(kinds == FOCUS_PARTNER, jnp.roll(pull, 1), pull)
        return t - jnp.where(kinds == CENTER, 0, step * jnp.tanh(10 * pull)), 0.7 * step

    start = jnp.zeros(len(kinds)), jnp.where(kinds[0] == CENTER, 0.0, 2.0)
    t, _ = jax.lax.while_loop(lambda state: state[1] > 0.03, bisect, start)
    return t, (growth.max() - stretched(t).max()) * (order - 2) > np.log(_GAIN)
