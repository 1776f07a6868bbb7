"""Independent rotations of several planes."""

from pbnf_jax.checks.inputs import as_count
from pbnf_jax.reduction.groups.product import Product
from pbnf_jax.reduction.groups.so2 import SO2


class Torus(Product):
    """The product of `rank` circles, which turn the planes in ``(x₁, y₁, x₂, y₂, …)`` separately.

    The momentum holds ``x_k p_yk − y_k p_xk`` for each plane, and there are no orbit coordinates.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.Torus(2).momentum_map([1, 0, 2, 0], [0, 3, 0, 4]))
        [3. 8.]
    """

    def __init__(self, rank: int) -> None:
        super().__init__(*[SO2()] * as_count(rank, "rank"))
