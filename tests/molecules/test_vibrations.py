import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, eigsh

import pbnf_jax as pb
from tests.molecules import models
from tests.molecules.models import DALTON, HARTREE, WATER, WATER_MASSES
from tests.references import QUANTUM, table

NAMES = (
    "harmonic anharmonic fundamentals zero_point rotational_constants alpha distortion g l_doubling"
)
FERMI = functools.partial(models.water, bend=0.08)


def assert_same(first, second, tolerance):
    for name in NAMES.split():
        a, b = getattr(first, name), getattr(second, name)
        assert_allclose(
            a, b, rtol=1e-7, atol=tolerance * (1e-6 if name == "distortion" else 1), err_msg=name
        )


def variational(count):
    """The model water's levels at j = 0, on a grid in Jacobi coordinates."""
    oxygen, first, second = WATER_MASSES * DALTON
    masses = 1 / (1 / oxygen + 1 / first), 1 / (1 / (oxygen + first) + 1 / second)
    r, steps = np.linspace(1.15, 3.0, 27), np.subtract.outer(*[np.arange(27)] * 2)
    radial = np.where(steps, 2 * (-1.0) ** steps / np.maximum(steps**2, 1), np.pi**2 / 3)
    radial /= 2 * (r[1] - r[0]) ** 2
    cosines, weights = legendre.leggauss(44)
    degrees = np.arange(44)
    basis = legendre.legvander(cosines, 43) * np.sqrt(np.outer(weights, degrees + 0.5))
    angular = basis * (degrees * (degrees + 1) / 2) @ basis.T
    a, b, c = np.meshgrid(r, r, cosines, indexing="ij")
    offsets = (k * a for k in (first / (oxygen + first), -oxygen / (oxygen + first)))
    sides = (np.sqrt(b**2 + s**2 + 2 * b * s * c) for s in offsets)
    potential = np.minimum(jax.jit(models.water_of)(a, *sides), 0.3)

    def apply(vector):
        x = vector.reshape(a.shape)
        kinetic = np.tensordot(radial, x, 1) / masses[0] + radial @ x / masses[1]
        return (
            kinetic
            + x @ angular * (1 / (masses[0] * a**2) + 1 / (masses[1] * b**2))
            + potential * x
        )

    operator = LinearOperator((a.size,) * 2, apply, dtype=float)
    return (
        np.sort(eigsh(operator, count, which="SA", tol=1e-9, v0=np.exp(-50 * potential).ravel())[0])
        * HARTREE
    )


def test_order_six_is_nearer_than_order_four_to_a_variational_calculation(water):
    states = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (2, 0, 0), (0, 0, 1)]
    exact = variational(5)
    results = (pb.vibrations(water, order, [(2, -1, 0)]) for order in (4, 6))
    fourth, sixth = (np.abs(np.sort([r.level(n) for n in states]) - exact) for r in results)
    assert fourth.max() < 3 and sixth.max() < 1 and (sixth < fourth / 2.5)[1:].all()


def test_linear_hcn_has_the_constants_of_the_textbook_formulas():
    guess = np.outer([3.2, 1.2, -1], [1, 2, 2]) / 3
    result = pb.vibrations(pb.Molecule(models.HCN_MASSES, guess, models.hcn))
    x = [-3.194956549, -3.081164443, -14.506042780, -10.206848263, -13.176394420, -56.987293216]
    assert_allclose(result.harmonic, [731.694165373, 2127.426903237, 3450.834151062], atol=1e-7)
    assert_allclose(np.asarray(result.anharmonic)[np.triu_indices(3)], x, atol=1e-7)
    assert_allclose(result.fundamentals, [719.028398089, 2097.343845059, 3315.765324639], atol=1e-7)
    assert_allclose(result.g, np.diag([5.712705975, 0, 0]), atol=1e-7)
    assert_allclose(result.rotational_constants, [np.inf, 1.484724190, 1.484724190], atol=1e-8)
    assert_allclose(result.alpha[:, 1], [-0.004270998, 0.010210046, 0.008894263], atol=1e-9)
    assert_allclose(result.l_doubling, [0.007211223, 0, 0], atol=1e-9)
    assert_allclose(result.level((3, 1, 0), 3) - result.level((3, 1, 0)), 8 * result.g[0, 0], 1e-9)
    assert "Constants g" in str(result)
    with pytest.raises(pb.PbnfError, match=r"l in \[0, 2\]"):
        result.level((2, 0, 0), 1)


def test_two_bends_follow_their_formula():
    def potential(x):
        bonds = jnp.diff(x, axis=0)
        lengths = jnp.linalg.norm(bonds, axis=1)
        a, b, c = bonds / lengths[:, None]
        stretches = np.array([0.2, 0.4, 0.2]) @ (1 - jnp.exp(np.array([2, 2.3, 2]) - lengths)) ** 2
        return stretches + 0.06 * (2 - a @ b - b @ c) + 0.02 * jnp.cross(a, b) @ jnp.cross(b, c)

    molecule = pb.Molecule([1, 12, 12, 2], np.outer([0, 2, 4.3, 6.3], [0, 1, 0]), potential)
    result = pb.vibrations(molecule, resonances=())
    n, x, g = np.array([1, 1, 0.5, 0.5, 0.5]), np.triu(result.anharmonic), np.triu(result.g)

    def term(v, momenta):
        v, momenta = np.pad(v, (0, 3)), np.pad(momenta, (0, 3))
        return result.harmonic @ v + (n + v) @ x @ (n + v) - n @ x @ n + momenta @ g @ momenta

    assert abs(g[0, 1]) > 0.1
    for v, momenta in [((1, 1), (1, 1)), ((2, 1), (2, 1)), ((0, 2), (0, 0))]:
        level = result.level((*v, 0, 0, 0), sum(momenta))
        assert_allclose(level - result.zero_point, term(v, momenta), atol=1e-7)


def test_nothing_depends_on_the_frame_or_the_order_of_atoms(spectrum, field):
    order = np.array([2, 0, 1])
    guess = (WATER @ models.rotation(5) - 40)[order]
    moved = pb.Molecule(WATER_MASSES[order], guess, lambda x: models.water(x[np.argsort(order)]))
    assert_same(pb.vibrations(moved), spectrum, 1e-7)
    assert_same(pb.vibrations(pb.Molecule.from_force_constants(*field)), spectrum, 1e-7)


def test_rotational_constants_are_those_of_the_slowly_turning_molecule(water, spectrum):
    a, b, c = np.asarray(spectrum.rotational_constants) / HARTREE
    dj, djk, dk, small_j, small_k = np.asarray(spectrum.distortion) / HARTREE

    def rotor(q, p, j):
        square, k, split = j @ j, j[0] ** 2, j[1] ** 2 - j[2] ** 2
        quartic = dj * square**2 + djk * square * k + dk * k**2
        return np.array([a, b, c]) @ j**2 - quartic - 2 * (small_j * square + small_k * k) * split

    model = pb.ReducedSystem(rotor, pb.SO3(), shape_dimension=0)
    for axis, constant in (0, a), (2, c):
        momentum = 0.05 * np.eye(3)[axis]
        z = pb.relative_equilibrium(water, momentum).z
        true = pb.normal_form(water.hamiltonian, z, 4, (momentum,))
        fitted = pb.normal_form(model.hamiltonian, [0, 0], 2, (momentum,))
        shifts = np.asarray(true.frequencies[1:]) * HARTREE - spectrum.harmonic
        assert_allclose(-shifts / 0.05**2, spectrum.alpha[:, axis], rtol=1e-4)
        assert_allclose(*(form.energy - constant * 0.05**2 for form in (true, fitted)), rtol=1e-4)
        # The wobble's frequency has the other constants in its term in J³.
        rigid = 0.1 * np.sqrt(np.prod(np.delete([a, b, c], axis) - constant))
        assert_allclose(*(abs(form.frequencies[0]) - rigid for form in (true, fitted)), rtol=1e-4)


def test_a_fermi_resonance_is_found_removed_and_diagonalised():
    molecule = pb.Molecule(WATER_MASSES, WATER, FERMI)
    result = pb.vibrations(molecule)
    assert result.resonances == [(2, -1, 0)] and "2 w1 ~ w2" in str(result)
    n, x = np.full(3, 0.5), np.triu(result.anharmonic)
    states = np.array([(2, 0, 0), (0, 1, 0)])
    unmixed = [result.harmonic @ v + (n + v) @ x @ (n + v) - n @ x @ n for v in states]
    q = pb.taylor(molecule.potential, np.zeros(3), 3).tensor(3)[0, 0, 1]
    coupling = q / 4 * HARTREE**2.5 / (result.harmonic[0] * result.harmonic[1] ** 0.5)
    pair = np.linalg.eigvalsh([[unmixed[0], coupling], [coupling, unmixed[1]]])
    found = [result.level(v) - result.zero_point for v in states]
    assert_allclose(found, pair[np.argsort(unmixed)], atol=1e-7)
    assert_same(pb.vibrations(molecule, resonances=[(-2, 1, 0)]), result, 0)
    assert abs(pb.vibrations(molecule, resonances=()).anharmonic[0, 1] - x[0, 1]) > 5


def test_only_the_listed_vectors_are_kept(water):
    form = pb.vibrations(water, resonances=[(2, -1, 0), (2, 0, -1)]).form
    assert {term.vector for term in form.resonant_terms()} == {(2, -1, 0), (2, 0, -1)}


def test_a_tetrahedron_keeps_its_degeneracies_in_any_frame():
    corners = 0.9 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    first, second = (
        pb.vibrations(pb.Molecule([4] * 4, corners @ models.rotation(k), models.cluster))
        for k in (0, 1)
    )
    assert (np.abs(np.diff(first.fundamentals)) < 1e-7).tolist() == [1, 0, 1, 1, 0]
    assert_same(first, second, 1e-6)
    overtones = [n for n in np.ndindex(3, 3, 3) if sum(n) == 2]
    levels = [np.sort([r.level((0, 0, *n, 0)) for n in overtones]) for r in (first, second)]
    assert_allclose(*levels, atol=1e-6)
    assert sorted(np.unique(levels[0].round(5), return_counts=True)[1]) == [1, 2, 3]


def test_slightly_split_pairs_are_still_degenerate():
    triangle = 2.5 * np.array([[0, 0, 0], [1, 0, 0], [0.5, 0.75**0.5, 0]])

    def potential(x, noise):
        return models.cluster(x) + noise * (models.distances(x)[0] - 2.5) ** 2

    potentials = (functools.partial(potential, noise=noise) for noise in (0.0, 3e-6))
    exact, split = (pb.vibrations(pb.Molecule([4] * 3, triangle, each)) for each in potentials)
    assert 0.001 < split.harmonic[1] - split.harmonic[0] < 0.1
    assert_allclose(split.anharmonic, exact.anharmonic, atol=0.01)
    for state in (1, 0, 0), (2, 0, 0), (1, 1, 0), (0, 2, 0), (0, 3, 0):
        assert_allclose(split.level(state), exact.level(state), atol=0.1)


def test_at_a_saddle():
    saddle = pb.systems.hcn().section(np.array([2.2, 2.3, 1.2]))
    result = pb.vibrations(pb.Molecule(models.HCN_MASSES, saddle, models.hcn))
    terms = {key: value * HARTREE for key, value in table("hcn_saddle", QUANTUM).items()}
    assert_allclose(result.barrier_frequency, terms[1, 0, 0, 0], rtol=1e-9)
    assert_allclose(
        result.anharmonic[0], [terms[2, 0, 0, 0], terms[1, 1, 0, 0], terms[1, 0, 1, 0]], 1e-7
    )
    ground = sum(c / 2 ** (k[1] + k[2]) for k, c in terms.items() if not k[0] and 0 < sum(k) <= 2)
    assert_allclose(result.zero_point, ground, rtol=1e-9)
    assert_allclose(result.reaction_probability(ground), 0.5, atol=1e-5)
    assert np.isnan(result.fundamentals[0]) and "1131.377i" in str(result)


def test_gradients_reach_the_potential_and_the_masses():
    def observed(parameters):
        masses = WATER_MASSES * jnp.array([1, 1, parameters[0]])
        potential = functools.partial(models.water, bend=0.08 * parameters[1])
        result = pb.vibrations(pb.Molecule(masses, WATER, potential))
        return result.fundamentals[1] + result.anharmonic[0, 2] + 100 * result.alpha[0, 1]

    steps = 1e-5 * np.eye(2)
    differences = [(observed(1 + step) - observed(1 - step)) / 2e-5 for step in steps]
    assert_allclose(jax.grad(observed)(np.ones(2)), differences, rtol=1e-6)


def test_it_saves_and_exports(spectrum, tmp_path):
    spectrum.save(tmp_path / "water.npz")
    loaded = pb.load(tmp_path / "water.npz")
    assert str(loaded) == str(spectrum) and loaded.level((1, 1, 1)) == spectrum.level((1, 1, 1))
    pb.to_csv(loaded, tmp_path / "water.csv")
    rows = np.genfromtxt(tmp_path / "water.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(rows["fundamental"], spectrum.fundamentals)
    assert f"${spectrum.harmonic[0]:.3f}$" in pb.to_latex(spectrum)
