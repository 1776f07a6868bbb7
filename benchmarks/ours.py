"""Our side of each benchmark, in public names only, so that any release can run it."""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import EARTH_MOON, L1, POINT, RATES, dense_quartic, mixed, serve, timed

import pbnf_jax as pb

Figures = dict[str, Any]
MOMENTUM = 19.83021798546974
SHAPE = [4.6, 4.6, 1.6]
done = jax.block_until_ready
warnings.simplefilter("ignore", pb.SmallDivisorWarning)


def restricted(z: jax.Array, mu: float) -> jax.Array:
    x, y, height, px, py, pz = z
    r1, r2 = (jnp.sqrt((x + shift) ** 2 + y**2 + height**2) for shift in (mu, mu - 1))
    return (px**2 + py**2 + pz**2) / 2 + y * px - x * py - (1 - mu) / r1 - mu / r2


def _triangle() -> Any:
    system = pb.systems.three_body((1, 1, 1), pb.systems.morse())
    return system.hamiltonian, pb.relative_equilibrium(system, MOMENTUM, SHAPE).z, (MOMENTUM,)


def _four_bodies() -> Any:
    system = pb.systems.n_body((1, 1.2, 1.5, 1.9), pb.systems.morse())
    corners = 6.05 / np.sqrt(8) * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    return system.hamiltonian, pb.relative_equilibrium(system, 3.0, corners).z, (3.0,)


def _chain(n: int) -> Any:
    def h(z: jax.Array) -> jax.Array:
        stretch = jnp.diff(jnp.pad(z[:n], 1))
        return (z[n:] ** 2 / np.linspace(2, 3, n)).sum() + ((1 - jnp.exp(-stretch)) ** 2).sum()

    return h, np.zeros(2 * n), ()


def _fitted(z: Any, exp: Any) -> Iterator[Any]:
    """The terms of a polynomial in six Morse variables, one by one, as a fit would be typed."""
    y, rng = [1 - exp(-(1 + k / 10) * z[k]) for k in range(6)], np.random.default_rng(0)
    yield from (z[6 + k] ** 2 / 2 + (1 + k / 7) * y[k] ** 2 for k in range(6))
    products = (itertools.combinations_with_replacement(range(6), degree) for degree in (3, 4, 5))
    for factors in itertools.islice(itertools.chain(*products), 394):
        powers = (y[k] ** factors.count(k) for k in sorted(set(factors)))
        yield math.prod(powers, start=rng.normal() / 50)


PROBLEMS = {
    3: lambda: (restricted, L1, (EARTH_MOON,)),
    4: _triangle,
    7: _four_bodies,
    6: lambda: (lambda z: sum(_fitted(z, jnp.exp)), np.zeros(12), ()),
} | {n: functools.partial(_chain, n) for n in (9, 15, 24, 34)}


def _listed(form: pb.NormalForm) -> Figures:
    polynomial = form.polynomial
    return {"powers": polynomial.exponents.tolist(), "values": polynomial.coefficients.tolist()}


def once(freedom: int, order: int) -> Figures:
    h, z, args = PROBLEMS[freedom]()
    return _listed(pb.normal_form(h, z, order, args))


def from_sympy() -> Figures:
    import sympy

    z = sympy.symbols("z:12")
    h = pb.from_sympy(sympy.Add(*_fitted(z, sympy.exp)), z)
    return _listed(pb.normal_form(h, np.zeros(12), 4))


def _lennard_jones(r: jax.Array) -> jax.Array:
    return jnp.sum((6 / r) ** 12 - 2 * (6 / r) ** 6)


def everyday(job: str, other: bool) -> Figures:
    """A job on the triangle, from a guess. The ``other`` triangle only serves to fill the cache."""
    potential, top, shape = pb.systems.morse(), MOMENTUM, SHAPE
    if other:
        potential, top, shape = _lennard_jones, 12.0, [4.3, 4.3, 1.6]
    system = pb.systems.three_body((1, 1, 1), potential)
    h, z = system.hamiltonian, pb.relative_equilibrium(system, top, shape).z
    if job == "form":
        return _listed(pb.normal_form(h, z, 4, (top,)))
    if job == "sweep":
        forms = pb.sweep(h, z, np.linspace(top, 10, 200), 4, progress=False)
        values = forms.coefficient((2, 0, 0, 0))
    elif job == "continuation":
        values = [event.parameter for event in pb.continuation(h, z, top, 25).events]
    else:
        slope = jax.grad(lambda r: pb.normal_form(h, z, 4, (r,)).coefficient((2, 0, 0, 0)))
        values = [jax.jit(slope)(top)]
    return {"powers": [[k + 1] for k in range(len(values))], "values": np.array(values).tolist()}


def normal_form(freedom: int, order: int) -> Figures:
    h, z, args = PROBLEMS[freedom]()
    first, later, form = timed(lambda: done(pb.normal_form(h, z, order, args)))
    return {"first": first, "later": later} | _listed(form)


def quantum(freedom: int, order: int) -> Figures:
    h, z, args = PROBLEMS[freedom]()
    calls = [
        functools.partial(f, h, z, order, args) for f in (pb.normal_form, pb.quantum_normal_form)
    ]
    rounds = [[timed(lambda f=f: done(f()), 0.3)[1] for f in calls] for _ in range(3)]
    return dict(zip(("classical", "quantum"), np.median(rounds, axis=0), strict=True))


def write_formaldehyde(path: str) -> Figures:
    """A model with formaldehyde's shape and masses, as an .fchk file and as arrays beside it."""
    from tests.molecules.models import distances, fchk_text, force_constants

    shape = np.array([[0, 0, 1.3], [0, 0, -1.0], [0, 1.78, -2.1], [0, -1.78, -2.1]])
    rest, depths = np.asarray(distances(shape)), np.array([0.33, 0.035, 0.035, 0.14, 0.14, 0.012])

    def potential(x: jax.Array) -> jax.Array:
        volume = jnp.cross(x[2] - x[1], x[3] - x[1]) @ (x[0] - x[1])
        return depths @ (1 - jnp.exp(rest - distances(x))) ** 2 + 4e-4 * volume**2

    masses = np.array([15.9949146, 12.0, 1.00782504, 1.00782504])
    field = masses, shape, *force_constants(potential, shape)
    Path(path).write_text(fchk_text(*field), "ascii", "replace")
    # A file lacks the constants with four different indices, so both sides go without them.
    roots = np.repeat(masses, 3) ** 0.5
    modes = np.linalg.eigh(field[2] / np.outer(roots, roots))[1][:, 6:]
    inner = np.einsum("abcd,ai,bj,ck,dl", field[4], *[modes / roots[:, None]] * 4, optimize=True)
    inner *= np.reshape([len(set(index)) < 4 for index in np.ndindex(inner.shape)], inner.shape)
    quartic = np.einsum("ijkl,ai,bj,ck,dl", inner, *[modes * roots[:, None]] * 4, optimize=True)
    np.savez(path + ".npz", *field[:4], quartic)
    return {}


def _fundamentals(values: Any) -> Figures:
    return {"powers": np.eye(len(values), dtype=int).tolist(), "values": np.array(values).tolist()}


def vibrations(path: str, order: int, warm: bool) -> Figures:
    def work() -> Any:
        if order == 4:
            return pb.vibrations(pb.read_fchk(path), order, ()).fundamentals
        molecule = pb.Molecule.from_force_constants(*np.load(path + ".npz").values())
        return pb.vibrations(molecule, order, ()).fundamentals

    _, later, values = timed(work) if warm else (0, 0, work())
    return {"later": later} | _fundamentals(values)


def without_rotation(path: str, order: int) -> Figures:
    """The fundamentals with no Coriolis or Watson term."""
    potential = pb.Molecule.from_force_constants(*np.load(path + ".npz").values()).potential
    form = pb.quantum_normal_form(
        lambda z: z[6:] @ z[6:] / 2 + potential(z[:6]), np.zeros(12), order
    )
    levels = np.array([form.level(state) for state in np.eye(7, 6, -1, int)])
    return _fundamentals((levels[1:] - levels[0]) * 219474.6313632)


def twelve_atoms() -> Figures:
    """A dense quartic force field of Morse pairs, at a geometry with no symmetry."""
    rng = np.random.default_rng(0)
    geometry = 2.6 * np.indices((3, 2, 2)).reshape(3, 12).T + rng.uniform(-0.3, 0.3, (12, 3))
    tensors = [np.zeros((12, 3) * degree) for degree in (2, 3, 4)]
    for pair in itertools.combinations(range(12), 2):
        ends = geometry[list(pair)]
        rest = np.linalg.norm(ends[0] - ends[1])

        def bond(x: jax.Array, rest: float) -> jax.Array:
            return 6 / rest**4 * (1 - jnp.exp(rest - jnp.linalg.norm(x[:3] - x[3:]))) ** 2

        series = pb.taylor(bond, ends.ravel(), 4, (rest,))
        for degree, tensor in enumerate(tensors, 2):
            places = np.ix_(*[pair, range(3)] * degree)
            tensor[places] += np.reshape(series.tensor(degree), (2, 3) * degree)
    start = time.perf_counter()
    molecule = pb.Molecule.from_force_constants(rng.uniform(1, 16, 12), geometry, *tensors)
    result = pb.vibrations(molecule)
    done(result.fundamentals)
    return {"first": time.perf_counter() - start, "resonances": len(result.resonances)}


def halos(low: float, high: float, warm: bool, energies: list[float]) -> Figures:
    """The family between two energies, and its periods at others."""

    def work() -> pb.OrbitFamily:
        form = pb.normal_form(restricted, L1, 4, (EARTH_MOON,), [(0, 1, -1)])
        halo = pb.periodic_orbits(form, restricted, low, (EARTH_MOON,))[-1]
        return halo.continuation(high, progress=False)

    _, later, family = timed(work) if warm else (0, 0, work())
    periods = [float(family.at(energy)[0].period) for energy in energies]
    return {"later": later, "count": len(family), "periods": periods}


def nested_jacfwd(z: list[float]) -> Figures:
    derivative = pb.systems.three_body((1, 1, 1), pb.systems.morse()).hamiltonian
    for _ in range(4):
        derivative = jax.jacfwd(derivative)
    return {"largest": float(np.abs(jax.jit(derivative)(np.array(z), MOMENTUM)).max())}


def center_manifold(order: int) -> Figures:
    def work() -> pb.CenterManifold:
        manifold = pb.center_manifold(restricted, L1, order, (EARTH_MOON,))
        done(manifold.hamiltonian(np.zeros(4)))
        return manifold

    _, later, manifold = timed(work)
    return {"later": later} | _listed(pb.normal_form(manifold.hamiltonian, np.zeros(4), 8))


def polynomial_form(powers: list[list[int]], values: list[float], order: int) -> Figures:
    """The normal form of a peer's polynomial, to compare what does not depend on coordinates."""
    n = len(powers[0])
    listed = pb.Polynomial(np.zeros(0), n, order).exponents.tolist()
    known = dict(zip(map(tuple, powers), values, strict=True))
    h = pb.Polynomial(np.array([known.get(tuple(row), 0.0) for row in listed]), n, order)
    return _listed(pb.normal_form(h, np.zeros(n), order))


def quartic() -> Figures:
    terms = dense_quartic()
    factors = np.array([[*np.repeat(np.arange(8), powers), 8][:4] for powers in terms])

    def h(z: jax.Array) -> jax.Array:
        x = (z[:4] - 1j * z[4:]) / np.sqrt(2)
        monomials = jnp.concatenate([x, x.conj(), np.ones(1)])[factors].prod(axis=1)
        return (RATES @ (x * x.conj()) + np.array(list(terms.values())) @ monomials).real

    return _listed(pb.normal_form(h, np.zeros(8), 4))


def sweep(count: int) -> Figures:
    h, z, _ = _triangle()
    start = time.perf_counter()
    pb.sweep(h, z, [MOMENTUM], 4)
    first, start = time.perf_counter() - start, time.perf_counter()
    forms = done(pb.sweep(h, z, np.linspace(MOMENTUM, 10, count), 4, progress=False))
    later = time.perf_counter() - start
    return {"first": first, "later": later, "ok": int(np.sum(forms.ok))}


def taylor(order: int, count: int) -> Figures:
    def series(x: jax.Array) -> pb.Polynomial:
        return pb.taylor(lambda x: mixed(x, jnp), x, order)

    expand = jax.jit(lambda xs: jax.lax.map(series, xs, batch_size=8 if count > 1 else None))
    points = POINT + 1e-3 * np.arange(count)[:, None]
    _, later, poly = timed(lambda: done(expand(points)))
    values = poly.coefficients[0].tolist()
    return {"later": later / count, "powers": poly.exponents.tolist(), "values": values}


def maps(order: int, count: int) -> Figures:
    form = pb.normal_form(restricted, L1, order, (EARTH_MOON,))
    w = np.random.default_rng(0).uniform(-2e-3, 2e-3, (count, 6))
    first, later, back = timed(lambda: done(form.to_normal(form.from_normal(w))))
    return {"first": first, "later": later / count, "error": float(np.abs(back - w).max() / 2e-3)}


def gradient(freedom: int, order: int) -> Figures:
    h, z, args = PROBLEMS[freedom]()

    def total(parameter: float) -> jax.Array:
        return pb.normal_form(h, z, order, (parameter,)).polynomial.coefficients.sum()

    functions = jax.jit(total), jax.jit(jax.value_and_grad(total))
    # They take turns, so that a change in the machine's speed reaches both.
    rounds = [[timed(lambda f=f: done(f(*args)), 0.1) for f in functions] for _ in range(15)]
    value, both = np.median([[later for _, later, _ in pair] for pair in rounds], axis=0)
    return {"value": value, "gradient": both, "first": rounds[0][1][0]}


if __name__ == "__main__":
    serve(globals())
