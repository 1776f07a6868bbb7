"""Compiled stages on disk. Whatever goes wrong here costs only a compilation.

An entry is machine code, so it is loaded only from a file that nobody but the user can have
written, and only if its digest still fits its name and its contents.
"""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import sys
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

VARIABLE = "PBNF_CACHE_DIR"
LIMIT = 1e9  # bytes, beyond which the entries that were used longest ago are removed
_SUFFIX = ".stage"

# JAX 0.12 compares this marker by identity, but pickles a copy. The results of a loaded stage would
# then have a type of their own, on which the user's jax.grad fails.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


def folder() -> Path | None:
    """Where the entries are, or None if the cache is off."""
    chosen = os.environ.get(VARIABLE)
    if chosen is not None:
        return None if chosen.lower() in ("", "0", "off") else Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "pbnf")


def entry(description: str) -> Path | None:
    """The file for what is described, as this release compiles it here and now."""
    if (place := folder()) is None or (installation := _installation()) is None:
        return None
    settings = sorted((name, str(value)) for name, value in jax.config.values.items())
    key = installation, settings, os.environ.get("XLA_FLAGS"), description
    return place / (hashlib.sha256(repr(key).encode()).hexdigest()[:40] + _SUFFIX)


class Saved(NamedTuple):
    """An entry's contents. Reading them is quick, and loading their code can go on in a thread."""

    code: bytes
    inputs: Any
    outputs: Any
    types: list[tuple[Any, ...]]

    @property
    def shapes(self) -> Any:
        """Those of the stage's results."""
        leaves = (jax.ShapeDtypeStruct(*each[:2], weak_type=each[2]) for each in self.types)
        return self.outputs.unflatten(leaves)

    def load(self) -> Any:
        """The compiled stage, or None."""
        try:
            compiled = serialize_executable.deserialize_and_load(
                self.code, self.inputs, self.outputs, execution_devices=jax.local_devices()[:1]
            )
            if b"lapack_" in self.code:
                _start_lapack()
        except Exception:
            return None
        return compiled


def read(path: Path) -> Saved | None:
    """What a file holds, if it is sound."""
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
            digest, contents = file.read(32), file.read()
        if digest != _digest(path, contents):
            return None
        saved = Saved(*pickle.loads(contents))
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return saved


def store(path: Path, compiled: Any) -> None:
    """Write a compiled stage whole, or not at all."""
    partial = path.with_name(f"{uuid.uuid4().hex}.partial{_SUFFIX}")
    with contextlib.suppress(Exception):
        types = [(x.shape, x.dtype, x.weak_type) for x in jax.tree.leaves(compiled.out_info)]
        contents = pickle.dumps((*serialize_executable.serialize(compiled), types))
        if len(contents) < LIMIT / 3:
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                file.writelines([_digest(path, contents), contents])
            partial.replace(path)
            _trim(path.parent)
    with contextlib.suppress(OSError):
        partial.unlink()


def _trim(place: Path) -> None:
    entries = []
    for path in place.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > LIMIT:
            path.unlink(missing_ok=True)


def _digest(path: Path, contents: bytes) -> bytes:
    digest = hashlib.sha256(path.name.encode())
    digest.update(contents)
    return digest.digest()


@functools.cache
def _installation() -> tuple[Any, ...] | None:
    """Our source, the versions that it runs on and the processor; None if there is no source."""
    package = Path(__file__).parent.parent
    if not (sources := sorted(package.rglob("*.py"))):
        return None
    ours = hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    device = jax.local_devices()[0]
    return ours, versions, device.device_kind, device.client.platform_version, _processor()


def _processor() -> tuple[str, ...]:
    """Its model and instruction sets. Where they cannot be read, the machine's name stands in."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16384).split("\n\n")[0].splitlines()
        names = "model", "cpu family", "flags", "Features", "CPU part"
        if lines := [line for line in first if line.startswith(names)]:
            return platform.machine(), *lines
    return platform.machine(), platform.node()


@functools.cache
def _start_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call of it, which a loaded stage never does."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), np.float32))
