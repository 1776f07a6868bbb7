"""What a sweep computes, and how saved results are recognised as its own."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from pbnf_jax.checks.status import Status
from pbnf_jax.families.family import Family
from pbnf_jax.jet.derivatives import value_and_grad
from pbnf_jax.normalization.terms import terms
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.recording.graph import Graph, from_jaxpr, is_jaxpr


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A sweep whose anchors are laid.

    Attributes:
        family: the Hamiltonians.
        guess: which chooses the branch.
        parameters: axes (member, component).
        lattice: the chosen resonances.
        order: of the forms.
        size: the number of members in a block.
        solve: from one block of parameters, and an order, to their transforms.
        symbols: for quantum forms, ħ and any family of corrections.
    """

    family: Family
    guess: Any
    parameters: np.ndarray
    lattice: np.ndarray
    order: int
    size: int
    solve: Callable[[np.ndarray, int], Transform]
    symbols: Any = None

    def identity(self) -> str:
        """A digest of all that the results depend on: h's operations and numbers, and the rest.

        It also changes when h is only written differently, or JAX compiles it differently.
        """
        program = self.family.at(self.parameters[0])
        # The gradient is included for the sake of any custom rule.
        code = jax.jit(value_and_grad).lower(program, self.guess).as_text()
        inputs = [self.guess, self.parameters, self.lattice, self.order]
        inputs += jax.tree.leaves(self.symbols)
        return digest(
            [code.encode(), *_constants(program.graph), *jax.tree.leaves(program), *inputs]
        )

    def compute(self, rows: np.ndarray, order: int) -> Transform:
        """The transforms of any number of members."""
        blocks = np.resize(rows, (-(-len(rows) // self.size), self.size))
        parts = jax.device_get([self.solve(self.parameters[block], order) for block in blocks])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)


def _constants(graph: Graph) -> Iterator[Any]:
    """The arrays within a graph and its loops and branches, which lowered code may leave out."""
    yield from graph.constants.values()
    for body in filter(is_jaxpr, jax.tree.leaves([step.params for step in graph.steps])):
        yield from _constants(from_jaxpr(body))


def digest(arrays: Iterable[Any]) -> str:
    """A hash of the arrays' types, shapes and bytes."""
    total = hashlib.sha256()
    for array in map(np.asarray, arrays):
        total.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


def contradicts(saved: Transform, fresh: Transform) -> bool:
    """Whether members that succeeded in both batches differ by far more than rounding."""
    both = (saved.status == Status.OK) & (fresh.status == Status.OK)
    if (saved.quantum is None) != (fresh.quantum is None) or not both.any():
        return (saved.quantum is None) != (fresh.quantum is None)
    saved, fresh = jax.tree.map(lambda leaf: leaf[both], (saved, fresh))
    if saved.quantum and fresh.quantum:
        for old, new in zip(saved.quantum, fresh.quantum, strict=True):
            scale = np.abs(fresh.folded).max() if old.ndim > 1 else 0
            if not np.allclose(old, new, rtol=1e-8, atol=1e-5 * scale):
                return True
    # A value may be nothing but rounding, so each is also measured by the form's own sizes.
    reach = np.abs(fresh.matrix).max() * fresh.scales.max()
    energy = np.abs(fresh.frequencies).max() * fresh.scales.max() ** 2
    tests = (
        ("frequencies", 0, 1e-8),
        ("z", reach, 1e-6),
        ("energy", energy, 1e-9),
        ("folded", energy, 1e-5),
    )
    for name, floor, tolerance in tests:
        old, new = getattr(saved, name), getattr(fresh, name)
        if not np.abs(old - new).max() <= tolerance * max(np.abs(new).max(), floor):
            return True
    return False


def reproduces(saved: Transform, fresh: Transform) -> bool:
    """Whether every member is the same to rounding, up to the order of ``fresh``."""
    ok = fresh.status == Status.OK
    if (saved.status != fresh.status).any() or (saved.kind_codes != fresh.kind_codes)[ok].any():
        return False
    degrees = terms(fresh.frequencies.shape[1], saved.order).degrees
    linear = "z", "energy", "frequencies", "matrix"
    tests: list[tuple[str, Any, float]] = [(name, ..., 1e-11) for name in linear]
    tests += [("folded", degrees == k, 1e-8) for k in range(3, fresh.order + 1)]
    for name, columns, tolerance in tests:
        old, new = (
            getattr(each, name).reshape(len(each.z), -1)[:, columns] for each in (saved, fresh)
        )
        close = np.abs(old - new) <= tolerance * np.abs(new).max(axis=1, keepdims=True)
        if not close[ok].all():
            return False
    return True
