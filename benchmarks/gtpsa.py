"""Earth-Moon L1 by successive Lie transforms on GTPSA, the C library of MAD-NG (``madng-tpsa``)."""

import math
from typing import Any

import cffi
import madng_tpsa
import numpy as np
from common import EARTH_MOON, L1

# The Python package reads one coefficient at a time. The C library can read a whole degree.
ffi = cffi.FFI()
ffi.cdef("""
    void mad_ctpsa_getv(uintptr_t, int, int, void *);
    void mad_ctpsa_setv(uintptr_t, int, int, void *);
    char mad_ctpsa_mono(uintptr_t, int, int, void *, void *);
""")
library = ffi.dlopen(str(madng_tpsa.core_library()))


def _handle(series: Any) -> int:
    return int(madng_tpsa.ffi.cast("uintptr_t", series.ptr))


class Algebra:
    """Complex series in three pairs (x₁, y₁, x₂, …), to and from arrays that start at degree 0."""

    def __init__(self, order: int) -> None:
        self.order, self.descriptor = order, madng_tpsa.Descriptor(6, order)
        self.powers = np.zeros((math.comb(order + 6, 6), 6), np.int8)
        blank = self.descriptor.complex_zero()
        for index, row in enumerate(self.powers):
            library.mad_ctpsa_mono(_handle(blank), index, 6, ffi.from_buffer(row), ffi.NULL)
        self.degrees = self.powers.sum(axis=1)
        self.windings = self.powers[:, 0::2] - self.powers[:, 1::2]

    def series(self, coefficients: np.ndarray) -> Any:
        result, data = self.descriptor.complex_zero(), np.array(coefficients, complex)
        library.mad_ctpsa_setv(_handle(result), 0, len(data), ffi.from_buffer(data))
        return result

    def array(self, series: Any, degree: int) -> np.ndarray:
        data = np.zeros(math.comb(degree + 6, 6), complex)
        library.mad_ctpsa_getv(_handle(series), 0, len(data), ffi.from_buffer(data))
        return data


def _modes() -> tuple[np.ndarray, np.ndarray]:
    """The saddle's eigenvalue and then the two centres', and a symplectic basis of eigenvectors."""
    distances = np.abs(L1[0] - np.array([-EARTH_MOON, 1 - EARTH_MOON]))
    pull = np.array([1 - EARTH_MOON, EARTH_MOON]) @ distances**-3
    spin = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    values, vectors = np.linalg.eig(
        np.block([[spin, np.eye(3)], [pull * np.diag([2, -1, -1]), spin]])
    )
    ranking = np.argsort(values.real + values.imag)
    # The saddle's rate exceeds the planar frequency, which exceeds the vertical one.
    first, second = ranking[[5, 3, 4]], ranking[[0, 2, 1]]
    u, v = vectors[:, first], vectors[:, second]
    roots = np.sqrt((u[:3] * v[3:] - u[3:] * v[:3]).sum(axis=0))
    return values[first], np.stack([u / roots, v / roots], axis=2).reshape(6, 6)


def normal_form(algebra: Algebra) -> tuple[list[list[int]], list[float]]:
    """The powers of the actions, and their coefficients."""
    rates, basis = _modes()
    x, y, z, px, py, pz = map(algebra.series, np.column_stack([L1, basis]))
    h, off_axis = 0.5 * (px * px + py * py + pz * pz) + y * px - x * py, y * y + z * z
    for mass, along in ((1 - EARTH_MOON, x + EARTH_MOON), (EARTH_MOON, x + (EARTH_MOON - 1))):
        h = h - mass / (along * along + off_axis).sqrt()

    kept = ~algebra.windings.any(axis=1)
    divisors = np.where(kept, np.inf, algebra.windings @ rates)
    for degree in range(3, algebra.order + 1):
        known = algebra.array(h, degree)
        lower = algebra.degrees[: len(known)] < degree
        generator, term = algebra.series(np.where(lower, 0, known / divisors[: len(known)])), h
        for count, _ in enumerate(range(degree, algebra.order + 1, degree - 2), 1):
            term = term.poisson_bracket(generator) * (1 / count)
            h = h + term
    powers = algebra.powers[kept, ::2]
    phases = np.prod((rates / np.abs(rates)) ** powers, axis=1)
    return powers.tolist(), (algebra.array(h, algebra.order)[kept] / phases).real.tolist()
