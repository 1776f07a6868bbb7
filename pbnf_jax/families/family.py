"""A Hamiltonian with parameters, recorded once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.checks.inputs import as_args, as_real, require_function
from pbnf_jax.checks.status import PbnfError, array_module
from pbnf_jax.equilibrium.find import trace_hamiltonian
from pbnf_jax.recording.program import Program, trace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """The functions ``z -> h(z, parameter, *args)``, with the parameter as one flat vector."""

    program: Program

    def at(self, parameter: Any) -> Program:
        """The member with this parameter, which `record` made the program's first array."""
        return dataclasses.replace(self.program, arrays=(parameter, *self.program.arrays[1:]))


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """The parameters of a batch.

    Attributes:
        table: axes (member, component).
        batch: the shape in which the user arranged the members.
        tree: the structure of one member's parameter.
        shapes: of its leaves.
    """

    table: Any
    batch: tuple[int, ...]
    tree: Any
    shapes: list[tuple[int, ...]]

    @classmethod
    def from_user(cls, parameters: Any, batch_axes: int) -> "Parameters":
        """From an array, or a pytree of them, whose first ``batch_axes`` axes run over members."""

        def is_array(node: Any) -> bool:
            """Lists are arrays, and so are tuples of plain numbers."""
            if isinstance(node, tuple):
                return all(isinstance(item, int | float) for item in node)
            return isinstance(node, list)

        nodes, tree = jax.tree.flatten(parameters, is_leaf=is_array)
        leaves: list[Any] = [as_real(node, "parameters") for node in nodes]
        batches = {leaf.shape[:batch_axes] for leaf in leaves}
        if len(batches) != 1 or len(batch := batches.pop()) != batch_axes or 0 in batch:
            raise PbnfError(
                f"parameters must be arrays whose first {batch_axes} axes run over the members "
                f"and agree, but the shapes are {[leaf.shape for leaf in leaves]}."
            )
        xp = array_module(leaves)
        table = xp.hstack([xp.asarray(leaf).reshape(math.prod(batch), -1) for leaf in leaves])
        return cls(table, batch, tree, [leaf.shape[batch_axes:] for leaf in leaves])

    def record(self, h: Any, z: Array, args: Sequence[Any], scalar: bool = True) -> Family:
        """Record ``h(z, parameter, *args)`` for parameters of this form."""
        require_function(h, 2 + len(as_args(args)), "h(z, parameter, *args)")
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])

        def flat(z: Array, vector: Array, *args: Any) -> Any:
            parts = zip(jnp.split(vector, ends[:-1]), self.shapes, strict=True)
            return h(z, self.tree.unflatten([part.reshape(shape) for part, shape in parts]), *args)

        program = (trace_hamiltonian if scalar else trace)(
            flat, z, (np.zeros(ends[-1]), *as_args(args))
        )
        return Family(program.as_family())

    def as_stored(self) -> Any:
        """Axes (*batch) for one number a member, and otherwise (*batch, component)."""
        return self.table.reshape(self.batch if self.shapes == [()] else (*self.batch, -1))
