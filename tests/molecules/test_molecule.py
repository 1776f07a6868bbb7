import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from pbnf_jax.reduction.compiled import evaluate
from pbnf_jax.reduction.laplacian import kinetic_terms
from tests.molecules import models
from tests.molecules.models import DALTON, WATER, WATER_MASSES
from tests.references import QUANTUM, assert_coefficients, table


@pytest.fixture(scope="module")
def hcn():
    return pb.Molecule(models.HCN_MASSES, [[0.2, 0, 3.1], [0, 0.1, 1.2], [0, 0, -1]], models.hcn)


@pytest.mark.parametrize("guess", [WATER * 1.45, [[0, 0, 0], [0, 0, 1.8], [0, 0, -1.8]]])
def test_a_rough_or_straight_guess_finds_the_minimum(guess):
    molecule = pb.Molecule(WATER_MASSES, guess, models.water)
    assert_allclose(models.distances(molecule.geometry), 1.81 * np.sqrt([1, 1, 2.5]), rtol=1e-12)
    assert str(molecule) == "<Molecule of 3 atoms, not linear, at a minimum>"


def test_it_rotates_as_the_same_bodies_in_jacobi_coordinates_do(water):
    bodies = pb.systems.three_body(WATER_MASSES * DALTON, lambda r: models.water_of(*r))
    pairs = (water, ()), (bodies, water.geometry)
    forms = [
        pb.normal_form(system.hamiltonian, pb.relative_equilibrium(system, 8, guess).z, 4, (8,))
        for system, guess in pairs
    ]
    assert_allclose(*(form.polynomial.coefficients for form in forms), rtol=1e-8, atol=1e-14)


def test_a_linear_one_turns_as_in_jacobi_coordinates(hcn):
    form = pb.normal_form(hcn.hamiltonian, pb.relative_equilibrium(hcn, 20).z, 4, (20,))
    assert hcn.linear
    assert_coefficients(form, table("hcn_linear", QUANTUM), 1e-9)
    with pytest.raises(pb.PbnfError, match="momentum 0 only"):
        pb.quantum_normal_form(hcn, form.z, 4, (20.5,))


@pytest.mark.parametrize("name", ["water", "hcn"])
def test_projection_and_watsons_terms_agree_with_the_bodies_in_space(name, request):
    molecule, rng = request.getfixturevalue(name), np.random.default_rng(0)
    x = (molecule.geometry + 0.1 * rng.normal(size=(3, 3))) @ models.rotation(2)
    v, masses = 1e-3 * rng.normal(size=(3, 3)), molecule.masses * DALTON
    x, v = (each - masses @ each / masses.sum() for each in (x, v))
    point = molecule.project(x + 1, v + 1e-3)
    q = np.asarray(molecule.split(point.z, point.momentum)[0])
    energy = masses @ (v**2).sum(axis=1) / 2 + getattr(models, name)(x)
    assert_allclose(molecule.hamiltonian(point.z, point.momentum), energy, rtol=1e-12)
    assert_allclose(molecule.section(q) @ point.frame.T, x, atol=1e-12)

    def from_the_metric(q):
        kept = np.delete(np.arange(3 + len(q)), [2] * molecule.linear)
        return kinetic_terms(lambda q: molecule._motions(q).gram()[kept][:, kept], q)

    for ours, general in zip(
        *(evaluate(f, q) for f in (molecule._kinetic_terms, from_the_metric)), strict=True
    ):
        assert_allclose(ours, general, rtol=1e-10, atol=1e-18)


def test_a_neural_network_will_do():
    rng = np.random.default_rng(0)
    inner, outer = rng.normal(size=(16, 3)), rng.normal(size=16)

    def potential(x):
        return models.water(x) + 1e-3 * outer @ jnp.tanh(inner @ jnp.exp(-models.distances(x)))

    molecule = pb.Molecule(WATER_MASSES, WATER, potential)
    assert (
        np.abs(
            pb.taylor(lambda x: potential(x.reshape(3, 3)), molecule.geometry.ravel(), 1).tensor(1)
        ).max()
        < 1e-13
    )


@pytest.mark.parametrize(
    ("masses", "geometry", "potential", "message"),
    [
        (WATER_MASSES, WATER * 0.529, models.water, "ångströms"),
        (WATER_MASSES, WATER, lambda x: models.water(x) + 1e-6 * x[0, 0] ** 2, "net force"),
        (WATER_MASSES, WATER, lambda x: models.water(x) + 1e-6 * (x[0] - x[1])[2], "net torque"),
        (WATER_MASSES, WATER, lambda x: (1 / models.distances(x)).sum(), "binds all the atoms"),
        (WATER_MASSES, WATER.ravel(), models.water, r"shape \(3, 3\)"),
        (WATER_MASSES[:2], WATER, models.water, r"shape \(2, 3\)"),
        (WATER_MASSES * DALTON, WATER, models.water, "daltons"),
        (WATER_MASSES, WATER, models.distances, "scalar"),
        (WATER_MASSES, 0 * WATER, models.water, "one place"),
    ],
)
def test_bad_input_is_named(masses, geometry, potential, message):
    with pytest.raises(pb.PbnfError, match=message):
        pb.Molecule(masses, geometry, potential)


def test_bad_force_constants_are_named(field):
    masses, geometry, hessian, cubic, _ = field
    roots = np.repeat(masses, 3) ** 0.5
    for arguments, message in [
        ((geometry * 0.529, hessian), "ångströms"),
        ((geometry, hessian[:6]), r"shape \(9, 9\)"),
        ((geometry, np.triu(hessian)), "symmetric"),
        ((geometry, hessian / np.outer(roots, roots)), "weighted by the masses"),
        ((geometry @ models.rotation(3), hessian), "same orientation"),
        ((geometry, hessian, None, cubic), "needs cubic"),
    ]:
        with pytest.raises(pb.PbnfError, match=message):
            pb.Molecule.from_force_constants(masses, *arguments)
