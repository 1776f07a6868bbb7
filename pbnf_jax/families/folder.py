"""The folder in which a long sweep keeps its finished chunks."""

import warnings
from pathlib import Path

import numpy as np

from pbnf_jax.checks import archive
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.normalization.terms import terms
from pbnf_jax.normalization.transform import Transform

_JOB = "job.npz"


class Folder:
    """A file that describes the job, and one file for each chunk.

    A function cannot be compared across processes, so a job is known by what it computes.

    Args:
        path: the folder, which is made if need be.
        parameters: axes (member, component).
        lattice: the chosen resonances.
        sample: the transforms of a few members spread over the sweep.
    """

    def __init__(
        self, path: archive.FilePath, parameters: np.ndarray, lattice: np.ndarray, sample: Transform
    ) -> None:
        self.path, self.parameters = Path(path), parameters
        self._job = {"parameters": parameters, "lattice": lattice} | sample.to_arrays()

    def chunk_length(self, preferred: int) -> int:
        """Claim the folder, or check that it is this job's, and give the length of its chunks."""
        if self.path.exists() and not self.path.is_dir():
            raise PbnfError(f"{self.path} is a file. Give the sweep a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        # Chunks are written after the job's file, so they are looked for first.
        occupied = any(self.path.glob("chunk-*.npz"))
        if not (self.path / _JOB).exists() and not occupied:
            archive.write(self.path / _JOB, "sweep-job", self._job | {"chunk_length": preferred})
        saved = archive.read(self.path / _JOB) if (self.path / _JOB).exists() else None
        if saved is None or not self._is_same_job(saved):
            raise PbnfError(
                f"{self.path} holds a different job: the Hamiltonian, the branch, the parameters, "
                "the order or the resonances differ. Give this sweep a folder of its own."
            )
        return int(saved["chunk_length"])

    def read(self, chunk: range) -> Transform | None:
        """A finished chunk, or None."""
        if not self._file(chunk).exists():
            return None
        try:
            contents = archive.read(self._file(chunk))
            if not np.array_equal(contents["parameters"], self.parameters[chunk], equal_nan=True):
                raise contents.damaged("its parameters are not the job's")
            return Transform.from_arrays(contents)
        except PbnfError as error:
            warnings.warn(f"Computing a chunk again, because {error}", stacklevel=2)
            return None

    def write(self, chunk: range, transform: Transform) -> None:
        """Save a chunk, as a batch of forms that `load` reads too."""
        arrays = transform.to_arrays() | {"parameters": self.parameters[chunk]}
        archive.write(self._file(chunk), "normal-form", arrays)

    def _file(self, chunk: range) -> Path:
        return self.path / f"chunk-{chunk.start:09d}.npz"

    def _is_same_job(self, saved: archive.Contents) -> bool:
        job = self._job
        for name in ("parameters", "lattice", "order"):
            if not np.array_equal(saved[name], job[name], equal_nan=True):
                return False
        if saved["z"].shape[1:] != job["z"].shape[1:]:
            return False
        # Samples end with the same members, whatever their number.
        last = slice(-min(len(saved["z"]), len(job["z"])), None)
        degrees = terms(job["frequencies"].shape[1], int(job["order"])).degrees
        comparisons = [(name, Ellipsis, 1e-11) for name in ("z", "energy", "frequencies")]
        comparisons += [("folded", degrees == k, 1e-8) for k in range(3, degrees[-1] + 1)]
        for name, columns, tolerance in comparisons:
            old, new = (np.nan_to_num(source[name][last].T[columns]) for source in (saved, job))
            if np.abs(old - new).max() > tolerance * np.abs(old).max():
                return False
        return True
