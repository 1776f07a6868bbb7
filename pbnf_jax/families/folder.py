"""The folder in which a long sweep keeps its finished chunks.

It holds a file that describes the job, and one file for each chunk. All bear the job's identity,
and a chunk is served only to the job that it names. Under any other identity, results are
compared: a job that gives the same ones takes the folder over, and any other is refused.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from pbnf_jax import archive
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.families.job import Job, contradicts, digest, reproduces
from pbnf_jax.normalization.transform import Transform

_JOB = "job.npz"
_SPOTS = 4  # one member in so many is computed in full, to check a chunk of another identity


class Folder:
    """Claims the folder at ``path``, which is made if need be, or checks that it is this job's.

    Attributes:
        chunk_length: that of the folder's chunks, which for a new folder is the one preferred.
    """

    def __init__(self, path: archive.FilePath, job: Job, chunk_length: int) -> None:
        self.path, self._job, self._identity = Path(path), job, job.identity()
        if self.path.exists() and not self.path.is_dir():
            raise PbnfError(f"{self.path} is a file. Give the sweep a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        # Chunks are written after the job's file, so they are looked for first.
        occupied = any(self.path.glob("chunk-*.npz"))
        if not (self.path / _JOB).exists() and not occupied:
            self._claim(chunk_length)
        if not (self.path / _JOB).is_file():
            raise self._refusal()
        saved = archive.read(self.path / _JOB)
        self.chunk_length, self._owner = self._verify(saved), _identity_in(saved)

    def read(self, chunk: range) -> Transform | None:
        """A finished chunk, or None if it is to be computed."""
        if not self._file(chunk).exists():
            return None
        try:
            contents = archive.read(self._file(chunk))
            transform, identity = self._transform(contents, len(chunk)), _identity_in(contents)
            if not _equal(contents["parameters"], self._job.parameters[chunk]):
                raise contents.damaged("its parameters are not the job's")
            if identity not in (self._identity, self._owner):
                raise PbnfError(f"{contents.path} was written by another job.")
        except (PbnfError, OSError) as error:
            warnings.warn(f"Computing a chunk again, because {error}", stacklevel=2)
            return None
        if identity == self._identity:
            return transform
        rows = np.array(chunk)
        spots = jax.tree.map(lambda leaf: leaf[::_SPOTS], transform)
        fresh = self._job.compute(rows[::_SPOTS], self._job.order)
        if contradicts(spots, fresh):
            raise self._refusal()
        # The first release saved no identity, so its chunks can only be judged by their results.
        unnamed = identity is None and reproduces(spots, fresh)
        return transform if unnamed and reproduces(transform, self._job.compute(rows, 2)) else None

    def write(self, chunk: range, transform: Transform) -> None:
        """Save a chunk, as a batch of forms that `load` reads too."""
        arrays = transform.to_arrays() | {"parameters": self._job.parameters[chunk]}
        kind = "quantum-normal-form" if transform.quantum else "normal-form"
        archive.write(self._file(chunk), kind, self._sealed(arrays))

    def _file(self, chunk: range) -> Path:
        return self.path / f"chunk-{chunk.start:09d}.npz"

    def _claim(self, chunk_length: int) -> None:
        """Write the job's file, with the results of one block spread over the sweep."""
        job = self._job
        rows = np.linspace(0, len(job.parameters) - 1, job.size).astype(int)
        arrays = job.compute(rows, job.order).to_arrays() | {"rows": rows}
        arrays |= {"parameters": job.parameters, "lattice": job.lattice}
        arrays["chunk_length"] = np.array(chunk_length)
        archive.write(self.path / _JOB, "sweep-job", self._sealed(arrays))

    def _verify(self, saved: archive.Contents) -> int:
        """Refuse a job's file that is damaged or another's. Gives the length of its chunks."""
        job, identity, length = self._job, _identity_in(saved), saved["chunk_length"]
        if str(saved["kind"]) != "sweep-job":
            raise saved.damaged("it does not describe a sweep")
        if length.shape or length.dtype.kind != "i" or length < 1:
            raise saved.damaged("its chunk length is not a positive integer")
        if identity == self._identity:
            return int(length)
        same = all(
            _equal(saved[name], getattr(job, name)) for name in ("parameters", "lattice", "order")
        )
        if not same or saved["z"].shape[1:] != job.guess.shape:
            raise self._refusal()
        # The first release sampled the last of 32 members spread over the sweep.
        spread = np.linspace(0, len(job.parameters) - 1, 32).astype(int)
        rows = saved.get("rows", spread[-len(saved["z"]) :])
        if contradicts(self._transform(saved, len(rows)), job.compute(rows, job.order)):
            raise self._refusal()
        return int(length)

    def _transform(self, contents: archive.Contents, count: int) -> Transform:
        """The forms in a file, if they are as many as this and of the job's order and size."""
        if not _equal(contents["order"], self._job.order):
            raise contents.damaged("its order is not the job's")
        contents.require_shapes({"z": (count, len(self._job.guess)), "status": (count,)})
        return Transform.from_arrays(contents)

    def _sealed(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        named = {**arrays, "identity": np.array(self._identity)}
        return named | {"seal": np.array(_seal(named))}

    def _refusal(self) -> PbnfError:
        return PbnfError(
            f"{self.path} holds a different job: the Hamiltonian, the branch, the parameters, "
            "the order, the resonances or hbar differ. Give this sweep a folder of its own."
        )


def _seal(arrays: Mapping[str, np.ndarray]) -> str:
    """A digest that binds the identity to the results."""
    return digest(arrays[name] for name in sorted(arrays.keys() - {"pbnf_format", "kind", "seal"}))


def _identity_in(contents: archive.Contents) -> str | None:
    """The job that wrote a file, or None for a file of the first release."""
    if contents.keys().isdisjoint({"identity", "seal", "rows"}):
        return None
    if str(contents["seal"]) != _seal(contents):
        raise contents.damaged("its arrays have changed since it was written")
    return str(contents["identity"])


def _equal(saved: np.ndarray, value: np.ndarray | int) -> bool:
    return saved.dtype.kind in "if" and np.array_equal(saved, value, equal_nan=True)
