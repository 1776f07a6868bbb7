"""Translations."""

import numpy as np

from pbnf_jax.checks.inputs import as_count
from pbnf_jax.reduction.groups.group import LieGroup


class Translations(LieGroup):
    """Translations ``x ↦ x + a`` of the first `dimension` components of each point.

    The momentum is the total linear momentum, and there are no orbit coordinates.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.Translations(2).momentum_map([[0, 0], [1, 5]], [[1, 2], [3, 4]]))
        [4. 6.]
    """

    def __init__(self, dimension: int = 3) -> None:
        n = as_count(dimension, "dimension")
        generators = np.zeros((n, n + 1, n + 1))
        generators[:, :n, n] = np.eye(n)
        super().__init__(generators, affine=True)
