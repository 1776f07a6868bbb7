"""Running a batch in chunks, over all cores, devices and processes."""

import threading
from collections.abc import Callable

import jax
import numpy as np

from pbnf_jax.checks.memory import require_memory
from pbnf_jax.compilation.waiting import counter
from pbnf_jax.compilation.workers import share_out
from pbnf_jax.families.folder import Folder
from pbnf_jax.normalization.transform import Transform

BLOCKS = 4  # in a chunk, which is the unit of saving and of sharing out


def run_chunks(
    solve: Callable[[np.ndarray], Transform],
    sample: Transform,
    count: int,
    folder: Folder | None = None,
    progress: bool = True,
) -> Transform:
    """Join ``solve(rows)`` over all members, in blocks of the size of ``sample``.

    That is the first block's result. Computing it has compiled ``solve``, which the threads would
    otherwise all try to do.

    Every process of a distributed run must make the same call, and gets the whole result.
    """
    size = len(sample.z)
    member_bytes = sum(leaf.nbytes // size for leaf in jax.tree.leaves(sample))
    require_memory(count * member_bytes, f"The result of a sweep over {count} members")
    result = jax.tree.map(lambda leaf: _aligned((count, *leaf.shape[1:]), leaf.dtype), sample)

    length = size * BLOCKS if folder is None else folder.chunk_length
    chunks = [range(start, min(start + length, count)) for start in range(0, count, length)]
    own = chunks[jax.process_index() :: jax.process_count()]
    bar = counter(sum(map(len, own)), "form", progress and jax.process_index() == 0)
    counting = threading.Lock()

    def compute(chunk: range) -> None:
        for start in chunk[::size]:
            rows = np.minimum(np.arange(start, start + size), count - 1)
            block = solve(rows) if start else sample
            _put(result, range(start, min(start + size, chunk.stop)), block)
        if folder is not None:
            folder.write(chunk, jax.tree.map(lambda leaf: leaf[chunk.start : chunk.stop], result))

    def run(chunk: range) -> None:
        if folder is not None and (saved := folder.read(chunk)) is not None:
            _put(result, chunk, saved)
        else:
            compute(chunk)
        with counting:
            bar.update(len(chunk))

    with bar:
        share_out(run, own)
    if jax.process_count() > 1:
        _exchange(result, chunks)
    return result


def _put(result: Transform, rows: range, part: Transform) -> None:
    for whole, piece in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
        whole[rows.start : rows.stop] = np.asarray(piece)[: len(rows)]


def _exchange(result: Transform, chunks: list[range]) -> None:
    """Give every process the others' chunks, one round of chunks at a time."""
    from jax.experimental.multihost_utils import process_allgather

    for first in range(0, len(chunks), jax.process_count()):
        owners = chunks[first : first + jax.process_count()]
        start = owners[min(jax.process_index(), len(owners) - 1)].start
        rows = np.minimum(start + np.arange(len(chunks[0])), chunks[-1].stop - 1)
        leaves, tree = jax.tree.flatten(result)
        gathered = process_allgather([leaf[rows] for leaf in leaves])
        for process, chunk in enumerate(owners):
            _put(result, chunk, jax.tree.unflatten(tree, [leaf[process] for leaf in gathered]))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX can adopt without making a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
