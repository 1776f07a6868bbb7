import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import pbnf_jax as pb
from pbnf_jax.systems.hydrogen_cyanide import _ELECTRON_MASSES_PER_AMU, _surface
from tests.hamiltonians import morse, pendulum
from tests.quantum.cases import ONE, TWO, assert_terms, cubic, eckart_form, quartic
from tests.references import QUANTUM, table


def eckart_morse(z):
    x, y, px, py = z
    u = 1 / (1 + 9 / 11 * jnp.exp(-x))
    potential = u / 2 + 5 * u * (1 - u) + jnp.exp(-2 * y) - 2 * jnp.exp(-y)
    return (px**2 + py**2) / 2 + 0.3 * px * py + potential


def test_coupled_eckart_and_morse():
    form = pb.quantum_normal_form(eckart_morse, np.zeros(4), TWO)
    assert_terms(form, table("eckart_morse", QUANTUM))
    classical = pb.normal_form(eckart_morse, np.zeros(4), TWO)
    assert_allclose(form.classical.polynomial.coefficients, classical.polynomial.coefficients, 1e-9)
    assert form.coefficient((1, 0), 1) == 0


def test_bender_and_wu():
    form = pb.quantum_normal_form(quartic, [0, 0], ONE, (1.0,))
    found = [
        sum(form.coefficient((k,), degree - k) / 2**k for k in range(degree + 1))
        for degree in range(1, 7)
    ]
    assert_allclose(found, [1 / 2, 3 / 4, -21 / 8, 333 / 16, -30885 / 128, 916731 / 256], 1e-12)


def test_pendulum():
    form = pb.quantum_normal_form(pendulum, [0, 0], ONE)
    expected = {(0, 2): -1 / 64, (1, 2): -3 / 1024, (2, 2): -17 / 16384, (0, 4): -9 / 131072}
    assert_terms(form, expected)


def test_eckart():
    a, b, action, hbar = 0.5, 5, *sympy.symbols("action hbar")
    s = action + sympy.sqrt(2 * b - hbar**2 / 4)
    exact, expected = s**2 / 8 + a / 2 + a**2 / (2 * s**2), {}
    for k, m in [(i, j) for i in range(7) for j in range(0, 7 - i, 2)]:
        derivative = exact.diff(action, k).diff(hbar, m).subs({action: 0, hbar: 0})
        expected[k, m] = float(derivative / sympy.factorial(k) / sympy.factorial(m))
    assert_terms(eckart_form(a, b), expected, 1e-8)


@pytest.mark.parametrize(
    ("args", "hbar"), [((1, 30, 1, 0), 1), ((1.6e-27, 7e-19, 2e10, 1e-10), 1.054571817e-34)]
)
def test_morse_has_no_terms_in_hbar_in_any_units(args, hbar):
    mass, depth, steepness, length = args
    form = pb.quantum_normal_form(morse, [length, 0], ONE, args, hbar=hbar)
    assert "hbar^" not in str(form)
    actions = hbar * steepness * (np.arange(4) + 0.5)
    exact = np.sqrt(2 * depth / mass) * actions - actions**2 / (2 * mass)
    assert_allclose(form.levels(4), exact, rtol=1e-12)


def test_focus_focus_levels_are_those_of_the_inverted_oscillator():
    def h(z, g):
        x, y, px, py = z
        return (px**2 + py**2 - x**2 - y**2) / 2 + 0.3 * (x * py - y * px) + g * (x**2 + y**2) ** 2

    # First order in g, with r² → i r²: ⟨r⁴⟩ = (3 N² − m² + 1)/2, where N = n₁ + n₂ + 1.
    form = pb.quantum_normal_form(h, np.zeros(4), TWO, (1e-6,))
    assert form.kinds == ("focus-focus",) * 2
    assert_allclose(form.coefficient((0, 0), 2), -0.5e-6, rtol=1e-9)
    pair = sorted((complex(form.level(n)) for n in [(1, 0), (0, 1)]), key=np.real)
    assert_allclose(pair, np.array([-0.3, 0.3]) - 2j - 6e-6, atol=1e-9)


def test_rotor():
    case = QUANTUM["rotor"]
    form = pb.quantum_normal_form(pb.systems.rigid_body(case["moments"]), [0, 0], ONE, (20.5,))
    assert_terms(form, table("rotor", QUANTUM))


def valence_hcn():
    """The bonds to carbon and their angle, with CH along y and the molecule in the xy plane."""
    masses = np.array([1.007825, 12.0, 14.003074]) * _ELECTRON_MASSES_PER_AMU

    def section(q):
        ch, cn, angle = q
        bonds = jnp.array([[0, ch, 0], [0, 0, 0], [cn * jnp.sin(angle), cn * jnp.cos(angle), 0]])
        return bonds - (masses @ bonds / masses.sum())[None]

    def potential(q):
        ch, cn, angle = q
        return _surface(jnp.array([ch, jnp.sqrt(ch**2 + cn**2 - 2 * ch * cn * jnp.cos(angle)), cn]))

    return pb.MechanicalSystem(section, potential, pb.SO3(), masses, shape_dimension=3)


@pytest.mark.parametrize(("name", "momentum"), [("hcn_saddle", 0), ("hcn_rotating", 10.5)])
@pytest.mark.parametrize(
    ("make", "guess"), [(pb.systems.hcn, [2.2, 2.3, 1.2]), (valence_hcn, [2.1, 2.15, 1.4])]
)
def test_hcn_in_any_coordinates_and_frame(name, momentum, make, guess):
    system = make()
    z = pb.relative_equilibrium(system, momentum, guess).z
    form = pb.quantum_normal_form(system, z, QUANTUM[name]["order"], (momentum,))
    assert_terms(form, table(name, QUANTUM))


def test_what_cannot_be_quantised_is_refused():
    rotor = pb.systems.rigid_body([1, 2, 3])
    slider = pb.MechanicalSystem(lambda q: [[q[0], 0], [-q[0], 0]], jnp.cosh, pb.SE2(), 1)
    for h, args, options, message in [
        (rotor, (20,), {}, r"20 hbar.*\(j \+ 0.5\)"),
        (rotor, (20.5,), {"hbar": 2}, "10.25 hbar"),
        (rotor, (), {}, r"args=\(momentum,\)"),
        (rotor.hamiltonian, (20.5,), {}, "pass that itself"),
        (slider, ([1, 0, 0],), {}, "Only Abelian"),
        (quartic, (1,), {"hbar": -1}, "positive"),
    ]:
        with pytest.raises(pb.PbnfError, match=message):
            pb.quantum_normal_form(h, [0, 0], 4, args, **options)
    with pytest.raises(pb.PbnfError, match="GB"):
        pb.quantum_normal_form(lambda z: z @ z, np.zeros(60), 8)


def test_gradients_and_failures_under_jit_and_vmap():
    def ground(moment, momentum):
        rotor = pb.systems.rigid_body([1, moment, 3])
        form = pb.quantum_normal_form(rotor, [0, 0], 4, (momentum,))
        return form.level((0,)), form.status

    job = jax.jit(jax.vmap(jax.value_and_grad(ground, has_aux=True)))
    moments = np.array([2, 2 + 1e-5, 2 - 1e-5, 2])
    (levels, status), slopes = job(moments, np.array([20.5, 20.5, 20.5, 20]))
    terms = [(k, c) for k, c in table("rotor", QUANTUM).items() if sum(k) <= 2]
    assert_allclose(levels[0], sum(c / 2**k for (k, _), c in terms), rtol=1e-13)
    assert_allclose(slopes[0], (levels[1] - levels[2]) / 2e-5, rtol=1e-7)
    assert status.tolist() == [0, 0, 0, pb.Status.NOT_QUANTIZED] and np.isnan(levels[3])


def test_sweep_over_j_saves_resumes_and_exports(tmp_path):
    rotor, momenta = pb.systems.rigid_body([1, 2, 3]), np.arange(18, 23) + 0.5
    options = {"hbar": 1, "folder": tmp_path / "job"}
    forms = pb.sweep(rotor, [0, 0], momenta, 6, **options)
    assert_terms(forms[2], {k: c for k, c in table("rotor", QUANTUM).items() if sum(k) <= 3})
    again = pb.sweep(rotor, [0, 0], momenta, 6, **options)
    again.save(tmp_path / "forms.npz")
    loaded = pb.load(tmp_path / "forms.npz")
    np.testing.assert_array_equal(loaded.level((1,)), forms.level((1,)))
    np.testing.assert_array_equal(pb.to_table(loaded)["I1 hbar^2"], forms.coefficient((1,), 2))
    assert len(pb.plot.coefficients(loaded).lines) == 1
    with pytest.raises(pb.PbnfError, match="different job"):
        pb.sweep(rotor, [0, 0], momenta, 6, hbar=1 / 3, folder=tmp_path / "job")
    with pytest.raises(pb.PbnfError, match="19 hbar"):
        pb.sweep(rotor, [0, 0], [18.5, 19], 6, hbar=1)


def test_text_latex_sympy_and_tables():
    form = pb.quantum_normal_form(cubic, np.zeros(4), TWO, (1, 1, -1 / 3), hbar=0.01)
    assert "hbar = 0.01" in str(form) and "hbar^2 cos(2 theta1 - 2 theta2" in str(form)
    assert r"\hat{I}_{1} \hbar^{2}" in form._repr_latex_()
    assert pb.to_latex(form, 3).count(r"\hbar") == str(form).count("hbar^")
    values = dict.fromkeys(sympy.symbols("I1 I2"), 0) | {sympy.Symbol("hbar"): 2}
    expected = sum(form.coefficient((0, 0), k) * 2**k for k in (2, 4))
    assert_allclose(float(pb.to_sympy(form).subs(values)), expected, rtol=1e-14)
    rows = pb.to_table(form)
    resonant = (rows["m1"] != 0) & (rows["hbar_power"] == 2)
    assert rows["coefficient"][resonant].tolist() == [t.amplitude for t in form.resonant_terms(2)]
    with pytest.raises(pb.PbnfError, match="Pass its classical"):
        pb.stability(form)
    with pytest.raises(pb.PbnfError, match="Raise the order"):
        form.coefficient((1, 0), 4)


def test_a_file_without_its_terms_in_hbar_is_refused(tmp_path):
    form = pb.quantum_normal_form(pendulum, [0, 0], ONE)
    bare = dataclasses.replace(form, _transform=form.classical._transform)
    bare.save(tmp_path / "bare.npz")
    with pytest.raises(pb.PbnfError, match="damaged"):
        pb.load(tmp_path / "bare.npz")
