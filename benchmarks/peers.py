"""The peers' side of each benchmark, run in an environment of their own."""

import functools
import itertools
import time
import types
from typing import Any

import numpy as np
from common import EARTH_MOON, POINT, RATES, dense_quartic, mixed, serve, timed

Figures = dict[str, Any]


def _pipeline(order: int) -> Any:
    from hiten import System
    from hiten.algorithms.hamiltonian.pipeline import HamiltonianPipeline

    return HamiltonianPipeline(System.from_mu(EARTH_MOON).get_libration_point(1), order)


def _terms(pipeline: Any, hamiltonian: Any, top: int) -> dict[tuple[int, ...], complex]:
    """The coefficients up to a degree, with hiten's unit of length, γ, taken out."""
    from hiten.algorithms.polynomial.base import _decode_multiindex

    gamma, layout = pipeline.point.dynamics.gamma, hamiltonian.dynamics.clmo
    return {
        tuple(map(int, _decode_multiindex(place, k, layout))): block[place] * gamma ** (2 - k)
        for k, block in enumerate(list(hamiltonian.poly_H)[: top + 1])
        for place in np.flatnonzero(block)
    }


def _time_hiten(order: int, name: str) -> tuple[float, Any, Any]:
    _pipeline(6).get_hamiltonian(name)
    start, pipeline = time.perf_counter(), _pipeline(order)
    hamiltonian = pipeline.get_hamiltonian(name)
    return time.perf_counter() - start, pipeline, hamiltonian


def center_manifold(order: int) -> Figures:
    later, pipeline, hamiltonian = _time_hiten(order, "center_manifold_real")
    terms = _terms(pipeline, hamiltonian, 8)
    powers = [[a[1], a[2], a[4], a[5]] for a in terms]
    return {"later": later, "powers": powers, "values": [c.real for c in terms.values()]}


def maps(order: int, count: int) -> Figures:
    """Only the polynomials are timed, not the expansion or the linear steps around them."""
    from hiten.algorithms.hamiltonian.center._lie import _evaluate_transform

    pipeline = _pipeline(order)
    layout = pipeline.get_hamiltonian("center_manifold_real").dynamics.clmo
    out, back = (pipeline.get_lie_expansions(inverse=inverse) for inverse in (False, True))
    points = np.random.default_rng(0).uniform(-1e-2, 1e-2, (count, 6)).astype(complex)

    def work() -> Any:
        return [
            _evaluate_transform(back, _evaluate_transform(out, w, layout), layout) for w in points
        ]

    _, later, result = timed(work)
    return {"later": later / count, "error": float(np.abs(result - points).max() / 1e-2)}


def quartic() -> Figures:
    from collections import defaultdict

    from celmech.poisson_series import PoissonSeries, PSTerm, birkhoff_normalize

    quadratic = {
        (*unit, *unit): rate for unit, rate in zip(np.eye(4, dtype=int), RATES, strict=True)
    }
    terms = defaultdict(list)
    for powers, value in (quadratic | dense_quartic()).items():
        terms[sum(powers)].append(PSTerm(value, powers[:4], powers[4:], [], []))
    series = {degree: PoissonSeries.from_PSTerms(part) for degree, part in terms.items()}
    _, later, (_, normal) = timed(lambda: birkhoff_normalize(RATES, series, 4))
    kept = normal[4].terms
    return {
        "later": later,
        "powers": [term.k.tolist() for term in kept],
        "values": [term.C.real for term in kept],
    }


def halos(warm: bool) -> Figures:
    from hiten import System
    from hiten.algorithms.continuation.options import OrbitContinuationOptions

    def work() -> Any:
        point = System.from_mu(EARTH_MOON).get_libration_point(1)
        seed = point.create_orbit("halo", amplitude_z=0.2, zenith="southern")
        seed.correct()
        height = seed.initial_state[2]
        options = OrbitContinuationOptions(
            target=([height], [height + 1]), step=(0.002,), max_members=50
        )
        return seed.generate(options).family

    _, later, family = timed(work) if warm else (0, 0, work())
    x, y, z, *velocity = np.array([orbit.initial_state for orbit in family]).T
    pull = sum(
        mass / np.sqrt((x - place) ** 2 + y**2 + z**2)
        for mass, place in ((1 - EARTH_MOON, -EARTH_MOON), (EARTH_MOON, 1 - EARTH_MOON))
    )
    energies = (np.square(velocity).sum(axis=0) - x**2 - y**2) / 2 - pull
    return {"later": later, "energies": energies.tolist(), "periods": [o.period for o in family]}


def _normal_mode_terms(path: str) -> list[Any]:
    """The force constants in dimensionless normal coordinates, with all their permutations."""
    masses, _, *tensors = np.load(path + ".npz").values()
    roots = np.repeat(masses * 1822.888486209, 3) ** 0.5
    squares, modes = np.linalg.eigh(tensors[0] / np.outer(roots, roots))
    modes = modes[:, 6:] / roots[:, None] / squares[6:] ** 0.25
    return [
        functools.reduce(lambda t, m: np.tensordot(t, m, (0, 0)), [modes] * tensor.ndim, tensor)
        for tensor in tensors
    ]


def psience(path: str, order: int, warm: bool, rotation: bool = True) -> Figures:
    from Psience.VPT2 import VPTRunner

    options: dict[str, Any] = {"zero_element_warning": False, "expansion_order": 2}
    if rotation:
        options["expansion_order"] = {"default": order - 2, "potential": 2}
    else:  # Read from a file, its quartic tensor is complete only as far as VPT2 needs.
        options |= {"include_coriolis_coupling": False, "include_pseudopotential": False}
        options["potential_terms"] = _normal_mode_terms(path)

    def work() -> Any:
        runner, _ = VPTRunner.construct(path, 1, order=order - 2, logger=False, **options)
        energies = runner.get_wavefunctions().energies
        return np.sort(energies[1:] - energies[0]) * 219474.6313632

    _, later, values = timed(work) if warm else (0, 0, work())
    return {"later": later, "powers": np.eye(6, dtype=int).tolist(), "values": values.tolist()}


def gtpsa(order: int, warm: bool) -> Figures:
    from gtpsa import Algebra, normal_form

    work = functools.partial(normal_form, Algebra(order))
    _, later, (powers, values) = timed(work) if warm else (0, 0, work())
    return {"later": later, "powers": powers, "values": values}


def taylor(order: int) -> Figures:
    from daceypy import DA

    DA.init(order, 8)
    names = "sin", "cos", "exp", "log", "sqrt"
    functions = types.SimpleNamespace(**{name: getattr(DA, name) for name in names})
    _, later, result = timed(lambda: mixed([x + DA(k) for k, x in enumerate(POINT, 1)], functions))
    choices = itertools.combinations_with_replacement(range(9), order)
    powers = [np.bincount(choice, minlength=9)[:8].tolist() for choice in choices]
    return {"later": later, "powers": powers, "values": [result.getCoefficient(a) for a in powers]}


if __name__ == "__main__":
    serve(globals())
