"""Gaussian's formatted checkpoint files."""

import codecs
import io
import os
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from pbnf_jax.archive import FilePath
from pbnf_jax.checks.memory import require_memory
from pbnf_jax.checks.status import PbnfError
from pbnf_jax.molecules import fields
from pbnf_jax.molecules.eckart import CROSS
from pbnf_jax.molecules.molecule import Molecule, as_atoms, assemble, check_force_constants
from pbnf_jax.molecules.units import DALTON

_HEADER = re.compile(r"([A-Za-z].{0,42}?)\s+([IRCLH])\s+(N=)?\s*(\S+)\s*")
# Fortran may write D for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([-+]?\d*\.\d+)(?:[EeDd]([-+]\d\d\d?)|([-+]\d{3}))")
_GEOMETRY, _HESSIAN = "Current cartesian coordinates", "Cartesian Force Constants"
_HIGHER, _GRADIENT = "Cartesian 3rd/4th derivatives", "Cartesian Gradient"
_MASSES, _MODES = ("Vib-AtMass", "Real atomic weights"), ("Anharmonic displacements", "Vib-Modes")
_WANTED = {_GEOMETRY, _HESSIAN, _HIGHER, _GRADIENT, *_MASSES, *_MODES}
_LONGEST_LINE = 4096
_FORCE = 2e-3  # hartree per bohr: four times what an optimisation leaves


def read_fchk(path: FilePath) -> Molecule:
    """The molecule in the ``.fchk`` file of a frequency job of Gaussian 09 or 16.

    ``Freq=Anharmonic`` gives what order 4 needs, and ``Freq`` alone gives order 2. Reading takes at
    most eight times the file's size in memory.

    Examples:
        >>> import pbnf_jax as pb
        >>> print(pb.vibrations(pb.read_fchk("water.fchk")))  # doctest: +SKIP
    """
    entries = _Entries(path)
    if _HESSIAN not in entries:
        raise entries.refusal(
            "has no force constants: it is not from a frequency job, or it is truncated. Run "
            "Freq=Anharmonic, and convert the checkpoint with formchk"
        )
    geometry = entries.array(_GEOMETRY, None, 3)
    masses, geometry = as_atoms(entries.array(_MASSES, len(geometry)), geometry)
    rows, columns = np.tril_indices(geometry.size)
    packing = np.zeros((geometry.size,) * 2, int)
    packing[rows, columns] = packing[columns, rows] = np.arange(len(rows))
    hessian = entries.array(_HESSIAN, len(rows))[packing]
    linear = check_force_constants(geometry, hessian)
    if _GRADIENT in entries and (force := np.abs(entries[_GRADIENT]).max()) > _FORCE:
        message = f"{path} is not at a stationary point: a force is {force:.2g}. Optimise it first."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if _HIGHER not in entries:
        if entries.get("Nuclear derivative order") == "3":
            raise entries.refusal(_TRUNCATED.format(f"before {_HIGHER!r}"))
        return assemble(
            masses, geometry, hessian, linear, lambda f: fields.from_tensors(f, hessian)
        )

    d = geometry.size - 6 + linear
    if entries[_HIGHER].size != 2 * d * len(rows):
        raise entries.refusal(
            f"has anharmonic constants for {entries[_HIGHER].size / (2 * len(rows)):g} modes, not "
            f"for all {d}. Run the job without SelectAnharmonicModes"
        )
    modes = entries.array(_MODES, d, geometry.size)
    modes = modes / np.sqrt(modes**2 @ np.repeat(masses * DALTON, 3))[:, None]
    slices = entries[_HIGHER].reshape(2, d, -1)
    third, fourth = (
        np.stack([modes @ row[packing] @ modes.T for row in rows]) / DALTON ** (k / 2)
        for k, rows in enumerate(slices, 1)
    )
    cubic = fields.symmetrised(third)
    asymmetric = np.abs(third - cubic).max() > 0.05 * np.abs(third).max()
    if asymmetric or _is_reversed(geometry, hessian, modes, slices[0], packing):
        raise entries.refusal(
            "has cubic constants that do not fit its modes, so it is truncated, edited, or from "
            "two different jobs. Make it again with formchk"
        )
    field = hessian, modes, cubic, fourth
    return assemble(masses, geometry, hessian, linear, lambda f: fields.from_slices(f, *field))


def _is_reversed(
    geometry: np.ndarray, hessian: np.ndarray, modes: np.ndarray, third: np.ndarray, packing: Any
) -> bool:
    """Whether the derivatives are along the opposite modes, which their symmetry cannot show.

    For a rotation R, invariance gives H R x = R g. Its derivative along a mode fixes the sign.
    """
    turns = [np.kron(np.eye(len(geometry)), each) for each in CROSS]
    turned = np.array(turns) @ (geometry - geometry.mean(axis=0)).ravel()
    found = np.stack([turned @ row[packing] for row in third], axis=1) / np.sqrt(DALTON)
    expected = np.array([modes @ (turn @ hessian - hessian @ turn).T for turn in turns])
    return bool(np.linalg.norm(found + expected) < 0.3 * np.linalg.norm(found - expected))


class _Entries(dict[str, Any]):
    """The wanted arrays of a file, and its scalars as text."""

    def __init__(self, path: FilePath) -> None:
        self._path = path
        if not os.path.exists(path) or os.path.isdir(path):
            raise self.refusal("is not a file. Give the path of an .fchk file")
        require_memory(8 * os.path.getsize(path), f"Reading {path}")
        with open(path, "rb") as file:
            start = file.peek(4096)[:4096]
            wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            if start.startswith((b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ")):
                raise self.refusal("is compressed. Unpack it first")
            if b"\0" in start and not wide:
                raise self.refusal(
                    "is binary, like a .chk file. Convert it with Gaussian's formchk"
                )
            text = io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", errors="replace")
            self._read(iter(lambda: text.readline(_LONGEST_LINE), ""))

    def refusal(self, reason: str) -> PbnfError:
        return PbnfError(f"{self._path} {reason}.")

    def array(self, names: str | tuple[str, ...], *shape: int | None) -> np.ndarray:
        """The first of these entries that is there."""
        names = (names,) if isinstance(names, str) else names
        for name in filter(self.__contains__, names):
            try:
                return self[name].reshape([-1 if size is None else size for size in shape])
            except ValueError:
                raise self.refusal(
                    f"is damaged: {name!r} does not fit the number of atoms"
                ) from None
        raise self.refusal(_TRUNCATED.format(f"before {names[-1]!r}"))

    def _read(self, lines: Iterable[str]) -> None:
        name, missing, values, line = "", 0, None, ""
        for number, line in enumerate(lines, 1):
            if "Number of atoms" not in self:
                if re.search(r"Entering Gaussian System|Entering Link 1|Gaussian, Inc\.", line):
                    raise self.refusal(_LOG)
                if number > 50:
                    break
            if header := _HEADER.fullmatch(line):
                if missing:
                    raise self.refusal(f"is damaged: {name!r} ends early, at line {number}")
                name, kind, is_array, value = header.groups()
                missing = int(value) if is_array and kind in "IR" and value.isdigit() else 0
                values = self.setdefault(name, []) if name in _WANTED and name not in self else None
                if not is_array and name not in _WANTED:
                    self[name] = value
            elif missing:
                words = line.split()
                if values is not None:
                    words = self._numbers(line, number, name, values)
                missing = max(missing - len(words), 0)
        if "Number of atoms" not in self:
            raise self.refusal(
                "is not a formatted checkpoint file: no entry 'Number of atoms' can be read at its "
                "top. Make one with Gaussian's formchk"
            )
        if missing or values == []:
            raise self.refusal(_TRUNCATED.format(f"within {name!r}"))
        for name in _WANTED & self.keys():
            self[name] = np.frombuffer(b"".join(self[name]))

    def _numbers(self, line: str, number: int, name: str, values: list[bytes]) -> list[Any]:
        if _NUMBER.sub("", line).strip():
            if not line.endswith("\n"):
                raise self.refusal(_TRUNCATED.format(f"within {name!r}"))
            raise self.refusal(f"is damaged: line {number}, in {name!r}, is {line.strip()[:80]!r}")
        found = [
            float(f"{digits}e{short or long}") for digits, short, long in _NUMBER.findall(line)
        ]
        values.append(np.array(found).tobytes())
        return found


_TRUNCATED = "is truncated: it ends {}. Copy it again, or make it again with formchk"
_LOG = "is Gaussian's log file. Run the job with %chk=name.chk, and convert that file with formchk"
