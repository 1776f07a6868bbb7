"""Rotations of a plane."""

from pbnf_jax.reduction.groups.group import LieGroup


class SO2(LieGroup):
    """Rotations about the z axis: they turn the first two components of each point.

    The momentum is the number ``Σ x p_y − y p_x``, and there are no orbit coordinates.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.SO2().momentum_map([[2, 0, 5]], [[0, 3, 1]]))
        [6.]
    """

    def __init__(self) -> None:
        super().__init__([[[0, -1], [1, 0]]])
