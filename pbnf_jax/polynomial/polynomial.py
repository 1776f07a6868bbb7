"""A polynomial in packed coefficients."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_order, as_points
from pbnf_jax.checks.memory import require_memory
from pbnf_jax.checks.status import AccuracyWarning, PbnfError, array_module, is_concrete
from pbnf_jax.polynomial.evaluate import evaluate
from pbnf_jax.polynomial.monomials import exponents_up_to, rank


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Polynomial:
    """The polynomial Σ c_α x^α over |α| ≤ order, with scalar or array values.

    Attributes:
        coefficients: the c_α, one for each row of ``exponents``. Batch axes from ``vmap`` come
            before that axis, and the axes of an array value after it.
        variables: the number of variables.
        order: the highest degree.
        shape: the shape of a value.

    Examples:
        >>> import pbnf_jax as pb
        >>> poly = pb.taylor(lambda x: x[0] ** 2 * x[1], [1, 2], 3)
        >>> float(poly.coefficient((1, 1))), float(poly([1, 1]))
        (2.0, 12.0)
        >>> poly.tensor(2).tolist()
        [[4.0, 2.0], [2.0, 0.0]]
    """

    coefficients: Array
    variables: int = dataclasses.field(metadata={"static": True})
    order: int = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def exponents(self) -> np.ndarray:
        """The α, as rows: by degree, then by falling power of each variable in turn."""
        return exponents_up_to(self.variables, self.order).astype(int)

    def coefficient(self, powers: Sequence[int]) -> Array:
        """The coefficient of Π x_i^powers[i]."""
        return self._select(rank(as_powers(powers, self.variables, self.order)), 1.0)

    def tensor(self, degree: int) -> Array:
        """The symmetric tensor of derivatives of this degree at zero, after any value axes."""
        n, degree = self.variables, as_order(degree, 0)
        if degree > self.order:
            raise PbnfError(
                f"There is no tensor of degree {degree} at order {self.order}. Raise the order."
            )
        require_memory(24 * n ** (degree + 1), f"A tensor of degree {degree} in {n} variables")
        powers = np.zeros(n, np.int16)
        for _ in range(degree):
            powers = powers[..., None, :] + np.eye(n, dtype=np.int16)
        factorials = np.array([float(math.factorial(k)) for k in range(degree + 1)])
        return self._select(rank(powers), factorials[powers].prod(axis=-1))

    def __call__(self, x: Any) -> Array:
        """The value at ``x``, which may have leading batch axes."""
        x = as_points(x, self.variables, "The point")
        batch = self.coefficients.shape[: -1 - len(self.shape)]
        values = over_members(batch, lambda c, x: evaluate(c, x, self.order), self.coefficients, x)
        return unless_overflowing(values, batch, self.coefficients, x)

    def _select(self, index: np.ndarray, factor: Any) -> Array:
        xp = array_module(self.coefficients)
        chosen = xp.moveaxis(xp.asarray(self.coefficients), -1 - len(self.shape), -1)[..., index]
        chosen = chosen * xp.broadcast_to(factor, chosen.shape)
        return jax.device_put(chosen) if xp is np else chosen


def over_members(batch: tuple[int, ...], function: Any, members: Any, points: Array) -> Any:
    """Call ``function(member, points)`` for each member of a batch.

    A single point goes to every member. Otherwise the points' leading axes are the batch's.
    """
    if points.ndim > 1 and points.shape[:-1][: len(batch)] != batch:
        raise PbnfError(
            f"The points have shape {points.shape}, but this is a batch of shape {batch}. Pass "
            "one point, or points whose leading axes are the batch's."
        )
    for _ in batch:
        function = jax.vmap(function, (0, 0 if points.ndim > 1 else None))
    return function(members, points)


def unless_overflowing(values: Array, batch: tuple[int, ...], coefficients: Any, x: Any) -> Array:
    """The values of a polynomial, with a warning if known ones are not finite.

    A member that has failed, and so has NaN for its coefficients, has said so already.
    """
    if is_concrete(values, coefficients, x) and not (finite := np.isfinite(values)).all():
        failed = np.isnan(coefficients).reshape(*batch, -1).any(axis=-1)
        if not (finite.reshape(*batch, -1).all(axis=-1) | failed).all():
            message = (
                "The polynomial overflows float64: a point lies far beyond where it holds. Check "
                "the points and their units."
                if np.isfinite(x).all()
                else "A point holds a NaN or an infinity, and so does its value. Check the points."
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
    return values


def as_powers(powers: Sequence[int], n: int, order: int) -> np.ndarray:
    """The exponents of one monomial, checked against the polynomial's size."""
    array = np.asarray(powers)
    if array.shape != (n,) or array.dtype.kind not in "iu" or (array < 0).any():
        raise PbnfError(f"Expected a sequence of {n} non-negative integer powers, not {powers!r}.")
    if array.sum() > order:
        raise PbnfError(
            f"The powers {tuple(array.tolist())} have degree {array.sum()}, but only degrees up "
            f"to {order} were computed. Raise the order."
        )
    return array
