"""Normal forms over many parameter values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pbnf_jax.archive import FilePath
from pbnf_jax.checks.inputs import as_args, as_order, as_phase_point, require_known_to
from pbnf_jax.checks.status import PbnfError, Status, blank_unless, is_concrete
from pbnf_jax.compilation.stage import Effort, is_plain, rehearsal, stage_for
from pbnf_jax.compilation.waiting import announced
from pbnf_jax.families.anchors import Anchors
from pbnf_jax.families.chunks import BLOCKS, run_chunks
from pbnf_jax.families.family import Family, Parameters
from pbnf_jax.families.folder import Folder
from pbnf_jax.families.job import Job
from pbnf_jax.normalization.form import NormalForm
from pbnf_jax.normalization.method import memory_estimate, require_room, transform_near
from pbnf_jax.normalization.resonance import Resonances, chosen_resonances
from pbnf_jax.normalization.result import warn_of_lost_digits
from pbnf_jax.normalization.symbol import Symbol
from pbnf_jax.normalization.terms import terms
from pbnf_jax.normalization.transform import Transform
from pbnf_jax.quantum.form import QuantumNormalForm
from pbnf_jax.quantum.kinetic import as_hbar, quantized, refuse_unless
from pbnf_jax.reduction.mechanical import MechanicalSystem

_LARGEST_BLOCK = 32
_BLOCK_BYTES = 32e6


class _Start(NamedTuple):
    """A member's equilibrium, and a nearby matrix that gives the order of its modes."""

    z: Any
    status: Any
    reference: Any


def sweep(
    h: Callable[..., Any] | MechanicalSystem,
    z: Any,
    parameters: Any,
    order: int,
    args: Sequence[Any] = (),
    resonances: Sequence[Sequence[int]] = (),
    *,
    batch_axes: int = 1,
    folder: FilePath | None = None,
    progress: bool = True,
    hbar: Any = None,
) -> Any:
    """The normal form at each parameter, along the branch of equilibria through ``z``.

    Modes keep the labels that they have at the first parameter, also where their rates cross.
    A member that the branch does not reach, or that has no normal form, gets a ``status`` and
    NaN values, and affects no other member's value or gradient.

    Args:
        h: the Hamiltonian ``h(z, parameter, *args)``.
        z: the equilibrium at the first parameter, or a guess for it.
        parameters: an array whose first axis runs over the members, in any order, or a tuple or
            dict of such arrays. ``h`` gets one member's part, in the same structure.
        order: as in `normal_form`.
        args: further arguments of ``h``, common to all members.
        resonances: as in `normal_form`.
        batch_axes: how many leading axes run over the members: 2 for a ``meshgrid`` of two.
        folder: where to keep finished chunks. Calling again resumes from them.
        progress: whether to show a bar once the work has taken a few seconds.
        hbar: if it is given, the forms are those of `quantum_normal_form`. Then h can be a
            `MechanicalSystem`, whose parameters are its momenta.

    Examples:
        >>> import pbnf_jax as pb
        >>> def kepler(z, momentum):
        ...     return z[1] ** 2 / 2 + momentum**2 / (2 * z[0] ** 2) - 1 / z[0]
        >>> forms = pb.sweep(kepler, [1, 0], [1, 2, 0.5], 2)
        >>> forms.frequencies.round(9).tolist()
        [[1.0], [0.125], [8.0]]
    """
    z, order = as_phase_point(z), as_order(order, 2)
    require_room(z.size, order)
    rule = chosen_resonances(resonances, terms(z.size // 2, order))
    members = Parameters.from_user(parameters, batch_axes)
    table, symbols, allowed = members.table, None, True
    if hbar is not None:
        hbar, momenta = as_hbar(hbar), table[:, 0] if members.shapes == [()] else table
        h, corrections, allowed = quantized(h, order, hbar, (momenta, *as_args(args)), batched=True)
        symbols = hbar, corrections and members.record(corrections, z, (), scalar=False)
    require_known_to(h, order)
    family = members.record(h, z, args)

    size = _block_size(z.size, order)
    anchors = Anchors(family, z, table, size)

    def solve(targets: Any, degree: int = order) -> Transform:
        ends = anchors.solve(targets)
        kept = rule if degree == order else chosen_resonances((), terms(z.size // 2, degree))
        starts = _Start(ends.point.z, ends.point.status, ends.reference)
        return _normalize_block(family, symbols, targets, starts, kept, degree)

    def compile_both(targets: Any) -> None:
        """The block takes longer to compile than the walk, so it goes first."""
        n = z.size
        blank = _Start(np.zeros((size, n)), np.zeros(size, np.int32), np.zeros((size, n, n)))
        _normalize_block(family, symbols, targets, blank, rule, order)
        anchors.solve(targets)

    # The bar takes over once everything is compiled.
    first = table[np.minimum(np.arange(size), len(table) - 1)]
    with announced("a sweep" if progress else None), rehearsal(compile_both, first):
        anchors.lay()
        if plain := is_plain(family, symbols, table, z):
            sample = solve(first)
    if plain:
        store = None
        if folder is not None:
            job = Job(family, z, table, rule.lattice, order, size, solve, symbols)
            store = Folder(folder, job, BLOCKS * size)
        transform = run_chunks(lambda rows: solve(table[rows]), sample, len(table), store, progress)
    elif folder is not None:
        raise PbnfError("A sweep under jit, vmap or grad cannot use a folder. Leave folder out.")
    else:
        rows = np.minimum(np.arange(-(-len(table) // size) * size), len(table) - 1)
        blocks = jax.lax.map(solve, table[rows.reshape(-1, size)])
        transform = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[: len(table)], blocks)
    return _as_batch(refuse_unless(allowed, transform), members)


def normalize_points(
    family: Family,
    parameters: np.ndarray,
    z: np.ndarray,
    references: np.ndarray,
    order: int,
    resonances: Sequence[Sequence[int]],
) -> NormalForm:
    """The forms at given equilibria of a family with one parameter."""
    n, order = z.shape[1], as_order(order, 2)
    require_room(n, order)
    rule = chosen_resonances(resonances, terms(n // 2, order))
    members = Parameters.from_user(parameters, 1)

    def solve(rows: np.ndarray) -> Transform:
        starts = _Start(z[rows], np.full(len(rows), Status.OK, np.int32), references[rows])
        return _normalize_block(family, None, members.table[rows], starts, rule, order)

    sample = solve(np.minimum(np.arange(_block_size(n, order)), len(z) - 1))
    return _as_batch(run_chunks(solve, sample, len(z)), members)


def _block_size(n: int, order: int) -> int:
    """How many members are solved in one vectorised call."""
    return 2 ** int(np.log2(np.clip(_BLOCK_BYTES / memory_estimate(n, order), 1, _LARGEST_BLOCK)))


def _as_batch(transform: Transform, members: Parameters) -> Any:
    """Arrange a flat batch as the user's parameters are."""
    shaped = jax.tree.map(lambda leaf: leaf.reshape(*members.batch, *leaf.shape[1:]), transform)
    form = (QuantumNormalForm if transform.quantum else NormalForm)(shaped, members.as_stored())
    warn_of_lost_digits(transform, stacklevel=4)
    return jax.device_put(form, may_alias=True) if is_concrete(form) else form


@stage_for(Effort.OPTIMISED)
def _normalize_block(
    family: Family,
    symbols: tuple[Array, Any] | None,
    parameters: Array,
    starts: _Start,
    rule: Resonances,
    order: int,
) -> Transform:
    """The transforms of members whose equilibria are known. ``symbols`` is as in `Job`."""

    def member(parameter: Array, point: _Start) -> Transform:
        z = blank_unless(point.status == Status.OK, point.z)
        symbol = symbols and Symbol(symbols[0], symbols[1] and symbols[1].at(parameter))
        transform = transform_near(order, family.at(parameter), z, rule, symbol, point.reference)
        status = jnp.where(point.status == Status.OK, transform.status, point.status)
        return dataclasses.replace(transform, status=status)

    return jax.vmap(member)(parameters, starts)
