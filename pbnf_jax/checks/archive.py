"""The container of every saved result: a versioned ``.npz`` with no pickle."""

import contextlib
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pbnf_jax.checks.status import PbnfError

FORMAT = 1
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


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Write to exactly this path. An earlier file stays whole until the new one is."""
    path = Path(path)
    if not path.parent.is_dir() or path.is_dir():
        raise PbnfError(f"Cannot write {path}. Give a file's name, in a folder that exists.")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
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
            with np.load(file, allow_pickle=False) as archive:
                ours = "pbnf_format" in archive
                contents = Contents(path, dict(archive) if ours else {})
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError) as error:
            raise Contents(path, {}).damaged(f"it is truncated or corrupt ({error})") from error
    if not ours:
        raise foreign
    contents.require_shapes({"pbnf_format": (), "kind": ()})
    if contents["pbnf_format"] > FORMAT:
        raise PbnfError(
            f"{path} has format {contents['pbnf_format']}, from a newer release; this one reads "
            f"formats up to {FORMAT}. Upgrade pbnf_jax."
        )
    return contents
