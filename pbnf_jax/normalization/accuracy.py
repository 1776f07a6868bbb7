"""How much of a normal form is rounding.

Every form gets a forecast, from the sizes of its terms and the conditioning of its modes, which
costs next to nothing. It is blunt: one figure serves all terms of a degree. So where it leaves
fewer than ten digits, the form is computed twice more with other rounding, and the differences
take its place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.equilibrium.diagonalize import Spectrum
from pbnf_jax.equilibrium.modes import eigenvalues
from pbnf_jax.equilibrium.newton import CriticalPoint
from pbnf_jax.normalization.terms import Terms
from pbnf_jax.polynomial.monomials import count_up_to, degrees_up_to, rank

EPS, TINY = np.finfo(float).eps, np.finfo(float).tiny
SURE = 10.0  # a number is told from zero if it is this many times its estimated error
FORECAST_DIGITS = 10  # with fewer than these left, the errors are measured
FEW_DIGITS = 6  # with fewer, a plain call warns


class Accuracy(NamedTuple):
    """Estimated absolute errors.

    Attributes:
        z: of each component of the equilibrium.
        coefficients: of each coefficient of the polynomial in the actions.
        terms: for each degree, of any monomial of K in the scaled complex coordinates.
        digits: the decimal digits that are left. Entry k is for the largest coefficient of degree
            k in the actions, but entry 1 is for the worst frequency and entry 0 for the series
            as a whole.
    """

    z: Array
    coefficients: Array
    terms: Array
    digits: Array


class Noise(NamedTuple):
    """What an expansion saw of its own rounding, in its scaled coordinates.

    Attributes:
        series: for each degree, how far two equivalent computations of a term differed.
        energy: the rounding of h's value.
        position: how far rounding may have left each coordinate from the equilibrium.
        beyond: the size of the terms one degree above the order, or zero if it is not known.
    """

    series: Array
    energy: Array
    position: Array
    beyond: Array


def largest_by_degree(sizes: Array, n: int, order: int) -> Array:
    """The largest entry of each degree, for packed monomials in ``n`` variables."""
    edges = [count_up_to(n, degree) for degree in range(order)]
    return jnp.stack([part.max() for part in jnp.split(sizes, edges)])


def noise_of(by_degree: Any, degrees: Any, part: int) -> Any:
    """The error of monomials that go with ħ^(2 part), from `Accuracy.terms`.

    Each ħ² comes with two more derivatives of either form in a bracket.
    """
    total = degrees + 4 * part
    return by_degree[total] * (total / 4) ** (2 * part)


def linear_errors(point: CriticalPoint, spectrum: Spectrum) -> tuple[Array, Array]:
    """The error of each frequency, and the largest angle by which rounding mixes two modes."""
    d, basis = len(spectrum.kinds), spectrum.basis
    rounding = EPS * jnp.abs(basis).T @ jnp.abs(point.hessian) @ jnp.abs(basis)
    # With its halves exchanged, the Hessian in the modes is the diagonal matrix of the flow.
    rounding, left = jnp.roll(jnp.stack([rounding, jnp.abs(basis.T @ point.hessian @ basis)]), d, 1)
    rates = eigenvalues(spectrum.kinds, spectrum.frequencies)
    rates = jnp.concatenate([rates, -rates])
    gaps = jnp.abs(rates[:, None] - rates[None])
    tied = gaps <= jnp.tile(spectrum.tolerance, 2)[None]
    angles = jnp.where(tied, 0, jnp.maximum(rounding, left) / gaps)
    # The geometric mean is free of the ratio of a saddle's axes.
    return jnp.diagonal(rounding)[:d], jnp.sqrt(angles * angles.T).max()


def forecast(
    table: Terms,
    point: CriticalPoint,
    spectrum: Spectrum,
    scales: Array,
    noise: Noise,
    taylor: Array,
    remainders: Array,
    divisors: Array,
) -> tuple[Array, Array, Array, Array]:
    """The errors of the energy and the frequencies, and by degree a scaled term's error and size.

    The last three arguments hold, for each monomial, the size of its coefficient in h, that in
    the homological equation, and its divisor, which is infinite for a kept term. The sizes go one
    degree beyond the order.
    """
    n, order, degrees = table.n, table.order, np.arange(table.order + 1.0)
    rates = jnp.abs(eigenvalues(spectrum.kinds, spectrum.frequencies))
    area = scales[0] * scales[table.d]
    # An error in the point lets each degree leak into the one below.
    shifts = noise.beyond * noise.position.max()
    if order > 2:
        units = np.eye(n, dtype=np.int16)
        cubics = taylor[rank(units.reshape(2, -1, 1, n).sum(axis=0) + units[None])]
        shifts = 2 * (cubics * noise.position[None]).sum(axis=1)
    taylor = largest_by_degree(taylor, n, order)
    sizes = jnp.maximum(taylor, largest_by_degree(remainders, n, order))
    growth = growth_rate(taylor)
    beyond = jnp.maximum(noise.beyond, growth * jnp.maximum(taylor[-1], growth * taylor[-2]))
    leaks = (degrees + 1) * jnp.append(taylor[1:], beyond) * noise.position.max()

    direct, mixing = linear_errors(point, spectrum)
    frequencies = 2 * direct + (shifts + noise.series[2] * rates / rates.max()) / area
    level = jnp.maximum(mixing, (frequencies / rates).max() / 4)

    # A small divisor magnifies the frequencies' errors, first where its term meets its conjugate.
    spread = table.along(frequencies, sizes=True)
    magnified = largest_by_degree(remainders * spread / divisors, n, order) / (sizes + TINY)
    magnified = jax.lax.cummax(magnified)[np.arange(order + 1) // 2 + 1] / 4
    relative = jnp.maximum(jnp.maximum(EPS * degrees**2, level * degrees), magnified)
    errors = jnp.maximum(relative * sizes, jnp.maximum(leaks, noise.series))
    energy = noise.energy + point.uncertainty @ jnp.abs(point.hessian) @ point.uncertainty
    return (
        jnp.maximum(energy, 4 * EPS * jnp.abs(point.energy)),
        frequencies,
        errors,
        jnp.append(sizes, beyond),
    )


def growth_rate(sizes: Any, leading: int = 2) -> Any:
    """The inverse of the radius at which some degree rivals the leading one."""
    powers = 1 / np.arange(1.0, len(sizes) - leading)
    return ((sizes[leading + 1 :] / sizes[leading]) ** powers).max(initial=0)


def digits_left(coefficients: Array, errors: Array, terms: Array, sizes: Array, d: int) -> Array:
    """`Accuracy.digits`, from the action coefficients and their errors in scaled coordinates."""
    order = len(terms) - 1
    degrees = degrees_up_to(d, order // 2)
    natural = sizes[2] * growth_rate(sizes) ** np.maximum(np.arange(order + 1.0) - 2, 0)
    values = jnp.abs(coefficients)
    largest = largest_by_degree(values, d, order // 2)
    chosen = (values == largest[degrees]) | (degrees == 1)
    shares = largest_by_degree(jnp.where(chosen, errors / (values + TINY), 0), d, order // 2)

    # Where all of a degree vanishes, its error is compared with what the other degrees lead one
    # to expect. If they vanish too, it must be a millionth of that for the terms that cancel.
    told = largest_by_degree(values > SURE * errors, d, order // 2)
    growth = growth_rate(jnp.where(told, largest, 0), 1)
    expected = largest[1] * growth ** np.maximum(np.arange(len(told)) - 1.0, 0)
    expected = jnp.where(growth > 0, expected, 10.0**-FEW_DIGITS * natural[::2])
    cancelled = largest_by_degree(errors, d, order // 2) / (expected + TINY)
    shares = jnp.where(told | (cancelled > 10.0**-FEW_DIGITS), shares, cancelled)
    whole = (terms / (natural + TINY))[2:].max()
    return -jnp.log10(jnp.clip(shares.at[0].set(whole), EPS, 1))
