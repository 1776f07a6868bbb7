"""How far from the equilibrium a normal form holds, measured against the true Hamiltonian."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pbnf_jax.analysis.rays import along_rays, on_sphere
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.compilation.stage import Stage
from pbnf_jax.equilibrium.find import trace_hamiltonian
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.normalization.report import Report
from pbnf_jax.normalization.result import known_transform
from pbnf_jax.normalization.transform import forward_map, hamiltonian_and_generator
from pbnf_jax.recording.program import Program

_DIRECTIONS = 256
_ANGLES = 16  # in the plane of each mode
_RADII_PER_DECADE = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validity:
    """The error of each order at each radius |w|, from `validity`.

    Attributes:
        radii: increasing.
        orders: from 2 to the form's order.
        errors: axes (order, radius). The largest |h(from_normal(w)) - K(w)| on the sphere,
            each divided by the size of the quadratic energy at w, Σ |frequency_k| |w_k|²/2.
        rounding: for each radius, the error below which nothing can be measured.
    """

    radii: np.ndarray
    orders: np.ndarray
    errors: np.ndarray
    rounding: np.ndarray

    def radius(self, tolerance: float, order: int | None = None) -> float:
        """The |w| up to which the relative error stays below ``tolerance``."""
        order = int(self.orders[-1]) if order is None else order
        if order not in self.orders or not tolerance > 0:
            raise PbnfError(f"Give a positive tolerance, and an order from 2 to {self.orders[-1]}.")
        errors = self.errors[order - 2]
        beyond = errors > np.maximum(tolerance, self.rounding)
        first = int(beyond.argmax()) if beyond.any() else len(errors)
        if first == 0 or self.rounding[first - 1] > tolerance:
            raise PbnfError(
                f"A tolerance of {tolerance:g} is lost in the rounding of the Hamiltonian at this "
                "order. Ask for a larger one, or raise the order."
            )
        if first == len(errors) or np.isinf(errors[first]):
            return float(self.radii[first - 1])
        pair = slice(first - 1, first + 1)
        heights = np.log(np.maximum(errors, self.rounding)[pair])
        return float(np.exp(np.interp(np.log(tolerance), heights, np.log(self.radii[pair]))))

    def best_order(self, radius: float) -> int:
        """The order with the least error at this |w|: the lowest, if several reach rounding."""
        if not radius > 0:
            raise PbnfError(f"radius must be positive, but is {radius}.")
        heights = np.log(np.clip(self.errors, self.rounding, 1e300))
        errors = [np.interp(np.log(radius), np.log(self.radii), row) for row in heights]
        return int(self.orders[np.argmin(errors)])

    def __repr__(self) -> str:
        return f"Validity of orders 2 to {self.orders[-1]}. Ask for radius(...) or best_order(...)."


def validity(form: NormalForm, h: Callable[..., Any], args: Sequence[Any] = ()) -> Validity:
    """Compare a form, and its truncations to each lower order, with the true Hamiltonian.

    The error is sampled in a few hundred fixed directions, so it is an estimate and not a bound.

    Args:
        form: from `normal_form`.
        h: the Hamiltonian that it came from.
        args: the same further arguments.

    Examples:
        >>> import jax.numpy as jnp
        >>> import pbnf_jax as pb
        >>> def h(z):
        ...     return z[1] ** 2 / 2 - jnp.cos(z[0])
        >>> check = pb.validity(pb.normal_form(h, [0, 0], 6), h)
        >>> round(check.radius(1e-6), 1), check.best_order(0.3)
        (0.3, 6)
    """
    transform = known_transform(form, NormalForm, "validity")
    program = trace_hamiltonian(h, form.z, args)
    report = Report(transform)
    rates = np.tile(np.abs(report.eigenvalues), 2)
    directions = _directions(rates)
    # The slowest mode and the fastest bracket the radius at which the series breaks down.
    low, high = 1e-7 * report.radius(rates.min()), 1e2 * report.radius(rates.max())
    radii = np.geomspace(low, high, 1 + round(_RADII_PER_DECADE * np.log10(high / low)))
    quadratic = np.outer(radii**2, directions**2 @ rates / 2)

    def partial_sums(series: Any) -> np.ndarray:
        """Axes (highest degree, radius, direction, ...)."""
        parts = along_rays(transform, series, directions)
        powers = radii ** np.arange(len(parts))[:, None]
        return np.einsum("kr,k...->kr...", powers, parts).cumsum(axis=0)

    normal = partial_sums(transform.derive(hamiltonian_and_generator)[0])[2:]
    true = np.asarray(
        _energies(program.as_written(), partial_sums(transform.derive(forward_map))[1:])
    )
    misses = np.nan_to_num(np.abs(true - normal), nan=np.inf, posinf=np.inf)
    # At the smallest radius nothing but rounding is left.
    floor = 4 * max(misses[-1, 0].max(), np.finfo(float).eps * abs(float(form.energy)))
    if not floor < rates.max() * (1e-4 * high) ** 2 / 2:
        raise PbnfError(
            "The Hamiltonian differs from the form at the equilibrium itself. Pass the function "
            "and the args that the form came from, and leave out any huge constant term."
        )
    orders = np.arange(2, form.order + 1)
    errors = (misses / quadratic).max(axis=-1)
    return Validity(radii, orders, errors, floor / quadratic.min(axis=-1) + 1e-14)


def _directions(rates: np.ndarray) -> np.ndarray:
    """Unit vectors: uniform, then with the energy shared evenly, then in each mode's plane.

    In a stiff system, the fast modes would hide the slow ones in all of the first.
    """
    n, angles = len(rates), (np.arange(_ANGLES) + 0.3) * 2 * np.pi / _ANGLES
    uniform = on_sphere(np.random.default_rng(0), _DIRECTIONS, n)
    planes = np.kron(np.column_stack([np.cos(angles), np.sin(angles)]), np.eye(n // 2))
    directions = np.vstack([uniform, uniform[::2] / np.sqrt(rates), planes])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


@Stage
def _energies(program: Program, points: np.ndarray) -> Array:
    rows = points.reshape(-1, *points.shape[-2:])
    return jax.lax.map(jax.vmap(program), rows).reshape(points.shape[:-1])
