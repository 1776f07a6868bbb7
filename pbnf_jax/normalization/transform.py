"""What a normalisation yields, and the real polynomials that follow from it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.archive import Contents
from pbnf_jax.checks.inputs import as_points
from pbnf_jax.checks.status import array_module, is_concrete
from pbnf_jax.compilation.stage import Stage, stage_for
from pbnf_jax.equilibrium import modes
from pbnf_jax.equilibrium.modes import apply_j
from pbnf_jax.normalization.accuracy import Accuracy
from pbnf_jax.normalization.lie import Algebra, Choice, lie_series
from pbnf_jax.normalization.stored import QUANTUM_ARRAYS, checked_arrays
from pbnf_jax.normalization.terms import effort, part_sizes, terms, unfold
from pbnf_jax.polynomial.brackets import derivatives
from pbnf_jax.polynomial.evaluate import evaluate, is_long
from pbnf_jax.polynomial.monomials import count, exponents_up_to, rank
from pbnf_jax.polynomial.polynomial import over_members, unless_overflowing
from pbnf_jax.polynomial.tables import take

_ACCURACY_ARRAYS = "z_errors", "coefficient_errors", "term_errors", "digits"
_stage = stage_for(lambda transform, *_: effort(transform.z.size, transform.order))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """The function x → Σ coefficients[α] u^α, where u = linear @ (x - origin)."""

    origin: Any
    linear: Array
    coefficients: Array
    order: int = dataclasses.field(metadata={"static": True})


class Quantum(NamedTuple):
    """What a quantum form adds: ħ, and ``folded`` for the terms with ħ², ħ⁴, ..., joined."""

    hbar: Array
    folded: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transform:
    """The change of coordinates z = z₀ + matrix @ φ(w), φ the time-one flow of a generator χ.

    It turns the Hamiltonian into K. The monomials of K and of χ are disjoint, so one array holds
    both. All arrays may have the same leading batch axes.

    Attributes:
        coefficients: of the part of K that is a polynomial in the actions.
        kind_codes: as in `modes`.
        folded: the coefficients of K + χ from degree 3 up, in ζ / scales, passed through `fold`.
        kept: whether each monomial belongs to K.
        accuracy: the estimated errors.
        quantum: None for a classical form.
    """

    z: Array
    energy: Array
    frequencies: Array
    matrix: Array
    coefficients: Array
    status: Array
    kind_codes: Array
    folded: Array
    kept: Array
    scales: Array
    accuracy: Accuracy
    order: int = dataclasses.field(metadata={"static": True})
    quantum: Quantum | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        return self.z.shape[:-1]

    @property
    def parts(self) -> list[Any]:
        """``folded`` for each power of ħ². A part has the first monomials of the one before."""
        if self.quantum is None or self.order < 4:
            return [self.folded]
        sizes = part_sizes(self.z.shape[-1], self.order)[1:-1]
        xp = array_module(self.quantum)
        return [
            self.folded,
            *xp.split(xp.asarray(self.quantum.folded), np.cumsum(sizes, dtype=int), -1),
        ]

    def __getstate__(self) -> dict[str, Any]:
        """The fields without the cache of `derive`, so that results pass between processes."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The fields, for a file."""
        fields = self.__getstate__()
        fields |= dict(zip(_ACCURACY_ARRAYS, fields.pop("accuracy"), strict=True))
        fields |= dict(zip(QUANTUM_ARRAYS, fields.pop("quantum") or (), strict=False))
        return {name: np.asarray(value) for name, value in fields.items()}

    @classmethod
    def from_arrays(cls, contents: Contents) -> "Transform":
        """The inverse of `to_arrays`, with NumPy arrays as its fields."""
        arrays, order = checked_arrays(contents)
        accuracy = Accuracy(*(arrays.pop(name) for name in _ACCURACY_ARRAYS))
        quantum = Quantum(*map(arrays.pop, QUANTUM_ARRAYS)) if "hbar" in arrays else None
        return cls(**arrays, accuracy=accuracy, order=order, quantum=quantum)

    def derive(self, build: Callable[["Transform"], Any]) -> Any:
        """``build`` for each member. Known results are kept, even if first asked for under jit."""
        batched = build
        for _ in self.batch:
            batched = jax.vmap(batched)
        if not is_concrete(self):
            return batched(self)
        cache = self.__dict__.setdefault("_derived", {})
        if build not in cache:
            with jax.core.eval_context():
                cache[build] = batched(self)
        return cache[build]

    def apply(self, series: Series, points: Any, name: str) -> Array:
        """Evaluate a derived series at the user's points."""
        points = as_points(points, series.origin.shape[-1], name)
        values = over_members(self.batch, evaluate_series, series, points)
        return unless_overflowing(values, self.batch, series.linear, points)


@stage_for(lambda series, points: is_long(series.coefficients, points))
def evaluate_series(series: Series, points: Array) -> Array:
    """The values at points with axes (..., variable)."""
    offset = points - jnp.broadcast_to(series.origin, points.shape)
    return evaluate(series.coefficients, offset @ series.linear.T, series.order)


def scaled_structure(kinds: Array, scales: Array) -> Array:
    """The brackets {x_k, y_k} of the coordinates ζ / scales."""
    return modes.structure(kinds) / scales.reshape(2, -1).prod(axis=0)


def unscale(coefficients: Array, powers: np.ndarray, scales: Array) -> Array:
    """Coefficients in x from those in x / scales. Two half steps avoid a needless overflow."""
    half = (scales[None] ** (-powers / 2)).prod(axis=1)
    return coefficients * half * half


def action_coefficients(normal: Array, kinds: Array, order: int) -> Array:
    """Collect the terms (x y)^a of K into a polynomial in the actions, at the same scale."""
    powers = exponents_up_to(len(kinds), order // 2)
    return modes.to_actions(take(normal, rank(np.tile(powers, 2))), kinds, order // 2)


def unscale_actions(scaled: Array, scales: Array, order: int) -> Array:
    """`unscale` for a polynomial in the actions."""
    return unscale(scaled, np.tile(exponents_up_to(len(scales) // 2, order // 2), 2), scales)


def action_unit(scales: Any) -> Any:
    """The action at which the scaled coordinates are 1. All modes share it."""
    return scales[0] * scales[len(scales) // 2]


def products_of(transform: Transform, part: int = 0) -> Array:
    """The scaled coefficients of the terms (x y)^a ħ^(2 part) of K, from degree 3 up."""
    kinds, folded = transform.kind_codes, transform.parts[part]
    rows = rank(np.tile(exponents_up_to(len(kinds), transform.order // 2 - 2 * part), 2))
    mirrors = terms(len(kinds), transform.order).mirror(kinds, rows)
    return unfold(take(folded, rows), take(folded, mirrors))


def scaled_action_coefficients(transform: Transform) -> Array:
    """K's part in the actions over `action_unit`, which stays in range in any units."""
    rates = transform.frequencies * action_unit(transform.scales)
    scaled = modes.to_actions(products_of(transform), transform.kind_codes, transform.order // 2)
    return jnp.concatenate([transform.energy[None], rates, scaled[1 + len(rates) :]])


def _complex_coefficients(transform: Transform) -> Array:
    """The coefficients of K + χ from degree 3 up, in ζ / scales."""
    table = terms(transform.kind_codes.size, transform.order)
    return unfold(transform.folded, take(transform.folded, table.mirror(transform.kind_codes)))


@_stage
def hamiltonian_and_generator(transform: Transform) -> tuple[Series, Series]:
    """K and χ as functions of w."""
    kinds, d = transform.kind_codes, transform.kind_codes.size
    both = _complex_coefficients(transform)
    rates = modes.eigenvalues(kinds, transform.frequencies)
    normal = jnp.where(transform.kept, both, 0).at[0].set(transform.energy)
    normal = normal.at[rank(np.tile(np.eye(d, dtype=int), 2))].set(
        rates / scaled_structure(kinds, transform.scales)
    )
    columns = jnp.stack([normal, jnp.where(transform.kept, 0, both)], axis=1)
    real = modes.change_coordinates(columns, kinds, transform.order, to_real=True).real
    origin, linear = jnp.zeros(2 * d), jnp.diag(1 / transform.scales)
    first, second = (Series(origin, linear, column, transform.order) for column in real.T)
    return first, second


def forward_map(transform: Transform) -> Series:
    """The map from w to z."""
    return _forward(transform, _flow(transform, 1.0))


def inverse_map(transform: Transform) -> Series:
    """The map from z to w."""
    return _inverse(transform, _flow(transform, -1.0))


@Stage
def _forward(transform: Transform, flow: Array) -> Series:
    coefficients = (flow @ transform.matrix.T).at[0].set(transform.z)
    linear = jnp.diag(1 / transform.scales)
    return Series(jnp.zeros_like(transform.z), linear, coefficients, transform.order - 1)


@Stage
def _inverse(transform: Transform, flow: Array) -> Series:
    j = apply_j(np.eye(2 * transform.kind_codes.size))
    linear = j.T @ transform.matrix.T @ j / transform.scales[:, None]
    return Series(transform.z, linear, flow, transform.order - 1)


@_stage
def _flow(transform: Transform, time: float) -> Array:
    """The flow of χ to degree order - 1, with axes (monomial in w / scales, component of w)."""
    kinds, order = transform.kind_codes, transform.order
    table = terms(kinds.size, order)
    n = table.n
    generator = table.to_rows(jnp.where(transform.kept, 0, time * _complex_coefficients(transform)))
    structure = scaled_structure(kinds, transform.scales)
    size, nothing = count(n, order - 1), jnp.zeros_like(generator)
    slopes = jax.vmap(derivatives, (0, 0, None, None))(generator, np.arange(3, order + 1), n, order)
    # {x_k, χ} = {x_k, y_k} ∂χ/∂y_k, and likewise for y_k.
    factors = jnp.concatenate([structure, -structure])
    kicks = jnp.roll(slopes, table.d, axis=1) * factors[None, :, None]
    to_mirror = jnp.pad(
        table.to_rows(table.to_mirror(kinds), lowest=2), ((0, 0), (0, count(n, order) - size))
    )

    def coordinate(weights: Array) -> Array:
        """The flow of the real coordinate ``weights @ ζ / scales``."""
        kick = nothing.at[:, :size].set((kicks * weights[None, :, None]).sum(axis=1))
        choice = Choice(nothing, generator, kick)
        _, rows = lie_series(nothing, 1, Algebra(structure, to_mirror), choice)
        return table.from_rows(rows, lowest=2).at[1 : 1 + n].set(weights)

    columns = jax.lax.map(coordinate, modes.complexifier(kinds).T.conj() * transform.scales[None]).T
    return modes.change_coordinates(columns, kinds, order - 1, to_real=True).real
