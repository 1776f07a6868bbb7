"""Direct products of groups."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.reduction.groups.chart import Chart
from pbnf_jax.reduction.groups.group import LieGroup


class Product(LieGroup):
    """The group ``G₁ × G₂ × …``, whose factors act on consecutive components of each point.

    A momentum is the factors' momentum vectors, joined. The orbit coordinates are the u of every
    factor and then their v.

    Examples:
        >>> import pbnf_jax as pb
        >>> cylinder = pb.Product(pb.SO2(), pb.Translations(1))
        >>> print(cylinder.momentum_map([[2, 0, 5]], [[0, 3, 1]]))
        [6. 1.]
    """

    def __init__(self, *factors: LieGroup) -> None:
        if not factors or not all(isinstance(factor, LieGroup) for factor in factors):
            raise PbnfError("Product takes groups as its arguments, as in Product(SO3(), SO2()).")
        affine = any(factor.affine for factor in factors)
        size = sum(factor._components for factor in factors) + affine
        blocks, start = [], 0
        for factor in factors:
            stop = start + factor._components
            places = np.array([*range(start, stop), *[size - 1] * factor.affine])
            blocks.append(np.zeros((factor.dimension, size, size)))
            blocks[-1][:, places[:, None], places] = factor.generators
            start = stop
        super().__init__(np.concatenate(blocks), affine)
        self._chart = _product_chart(factors) if self.structure_constants.any() else None


def _product_chart(factors: Sequence[LieGroup]) -> Chart:
    """The factors' charts side by side, for momenta that are generic in every factor."""
    charts = [factor._chart_of(factor._orbit_dimension()) for factor in factors]
    pair_ends = np.cumsum([chart.start.size // 2 for chart in charts])[:-1]
    momentum_ends = np.cumsum([factor.dimension for factor in factors])[:-1]

    def function(w: Array, mu: Array) -> Array:
        parts = jnp.split(w.reshape(2, -1), pair_ends, axis=1), jnp.split(mu, momentum_ends)
        return jnp.concatenate(
            [chart.function(w.ravel(), mu) for chart, w, mu in zip(charts, *parts, strict=True)]
        )

    name = " × ".join(chart.name for chart in charts if chart.start.size)
    start = np.hstack([chart.start.reshape(2, -1) for chart in charts]).ravel()
    return Chart(name, function, start, all(chart.centred for chart in charts))
