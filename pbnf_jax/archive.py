"""The container of every saved result: a versioned ``.npz`` with no pickle."""

import contextlib
import io
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pbnf_jax.checks.status import PbnfError

FORMAT = 2
FilePath = str | os.PathLike[str]


class Contents(dict[str, np.ndarray]):
    """The arrays of a file, by name."""

    def __init__(self, path: FilePath, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self.path = path

    def __missing__(self, name: str) -> np.ndarray:
        raise self.damaged(f"it has no array {name!r}")

    def damaged(self, detail: str) -> PbnfError:
        return PbnfError(f"{self.path} is damaged: {detail}. Restore it, or compute it again.")

    def require_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            if self[name].shape != shape:
                raise self.damaged(f"{name!r} has shape {self[name].shape} in place of {shape}")

    def require_values(self, **valid: Any) -> None:
        """Each keyword is an array's name, with whether its entries are possible."""
        for name, holds in valid.items():
            if not np.all(holds):
                raise self.damaged(f"{name!r} holds a value that is impossible there")

    def require_types(self, kinds: Mapping[str, str]) -> None:
        """Check NumPy's letter for the type of each array. Floats must have all their digits."""
        for name, kind in kinds.items():
            dtype = self[name].dtype
            if dtype.kind != kind or not dtype.isnative or (kind == "f" and dtype.itemsize != 8):
                raise self.damaged(f"{name!r} has the type {dtype}")


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Write to this path. An earlier file stays whole until the new one is.

    A link is followed, and an earlier file's permissions are kept.
    """
    if Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir()):
        with open(path, "wb") as device:  # A pipe or a device cannot be replaced.
            yield device
        return
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir() or path.is_dir():
        raise PbnfError(f"Cannot write {path}. Give a file's name, in a folder that exists.")
    partial = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write(path: FilePath, kind: str, arrays: Mapping[str, Any]) -> None:
    """Save arrays, with the format's number and the kind of result."""
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, pbnf_format=FORMAT, kind=kind, **arrays)


def read(path: FilePath) -> Contents:
    """All arrays of a file that this release can understand."""
    foreign = PbnfError(f"{path} is not a pbnf_jax file. Load only what a result's save wrote.")
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        file.seek(0)
        try:
            with zipfile.ZipFile(file) as archive:
                names = archive.namelist()
                ours = "pbnf_format.npy" in names
                arrays = {name[:-4]: _array(archive, name) for name in names if ours}
        except Exception as error:  # The decoders of zip and npy fail in a dozen ways.
            raise Contents(path, {}).damaged(f"it is truncated or corrupt ({error})") from error
    if not ours:
        raise foreign
    contents = Contents(path, arrays)
    contents.require_shapes({"pbnf_format": (), "kind": ()})
    contents.require_types({"pbnf_format": "i", "kind": "U"})
    if contents["pbnf_format"] < 1:
        raise contents.damaged(f"there is no format {contents['pbnf_format']}")
    if contents["pbnf_format"] > FORMAT:
        raise PbnfError(
            f"{path} has format {contents['pbnf_format']}, from a newer release; this one reads "
            f"formats up to {FORMAT}. Upgrade pbnf_jax."
        )
    return contents


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One array. It is read to its end, because only then is its checksum compared."""
    if archive.getinfo(name).comment:  # None is written. A wrong length of one hides later arrays.
        raise ValueError(f"the entry of {name} is too long")
    stream = io.BytesIO(archive.read(name))
    major, _ = np.lib.format.read_magic(stream)
    header = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(stream)
    if math.prod(shape) * dtype.itemsize != len(stream.getbuffer()) - stream.tell():
        raise ValueError(f"{name} does not have the size that it claims")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
