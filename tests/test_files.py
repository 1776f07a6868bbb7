import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ellipk

import pbnf_jax as pb
from tests.hamiltonians import henon_heiles, restricted
from tests.references import REFERENCES, assert_coefficients, assert_errors, table

DATA = Path(__file__).parent / "data"
W = np.array([0.01, -0.02, 0.015, 0.005])


@pytest.fixture(scope="module")
def form():
    return pb.normal_form(henon_heiles, np.zeros(4), 4)


@pytest.fixture(params=[1, 2])
def kept(request):
    """The files that each format's first release wrote. They are never written again."""
    return lambda name: DATA / f"format-{request.param}-{name}.npz"


def test_loaded_form_maps_points_exactly_as_before(form, tmp_path):
    form.save(tmp_path / "form")
    loaded = pb.load(tmp_path / "form")
    for name in ("to_normal", "from_normal", "hamiltonian", "actions"):
        np.testing.assert_array_equal(getattr(loaded, name)(W), getattr(form, name)(W))
    assert str(loaded) == str(form)
    assert [path.name for path in tmp_path.iterdir()] == ["form"]


def test_a_used_form_can_go_to_another_process(form):
    z = form.from_normal(W)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(form)).from_normal(W), z)


@pytest.mark.parametrize("name", ["normal-form", "sweep", "center-manifold", "branch"])
def test_saving_again_loses_nothing(name, kept, tmp_path):
    original = kept(name)
    pb.load(original).save(tmp_path / "copy.npz")
    with np.load(original) as old, np.load(tmp_path / "copy.npz") as new:
        for name in set(old) - {"pbnf_format"}:
            np.testing.assert_array_equal(old[name], new[name])


def test_kept_normal_form(kept):
    form, case = pb.load(kept("normal-form")), REFERENCES["l4_1_3"]
    assert_coefficients(form, table("l4_1_3"))
    assert_errors(form, table("l4_1_3"))
    assert form.resonant_terms()[0].amplitude == pytest.approx(case["resonant_amplitudes"]["3 1"])
    true = restricted(form.from_normal(W / 20), case["mu"])
    np.testing.assert_allclose(true, form.hamiltonian(W / 20), rtol=0, atol=1e-11)


def test_kept_sweep(kept):
    forms = pb.load(kept("sweep"))
    assert forms.status.tolist() == [0, 0, pb.Status.NOT_FINITE]
    products = np.prod(forms.frequencies[:2], axis=1) ** 2
    np.testing.assert_allclose(products, (27 / 4 * forms.parameters * (1 - forms.parameters))[:2])


def test_kept_center_manifold(kept):
    manifold = pb.load(kept("center-manifold"))
    true = restricted(manifold.embed(W / 20), REFERENCES["earth_moon_l1"]["mu"])
    np.testing.assert_allclose(true, manifold.hamiltonian(W / 20), rtol=0, atol=1e-11)


def test_kept_branch(kept):
    branch = pb.load(kept("branch"))
    assert [event.vector for event in branch.events] == [(3, 1), (2, 1), None]
    assert branch.events[1].parameter == pytest.approx(REFERENCES["l4_1_2"]["mu"], rel=1e-10)
    assert branch.stability[[0, -1]].tolist() == ["elliptic", "unstable"]
    with pytest.raises(pb.PbnfError, match="needs the Hamiltonian"):
        branch.normal_forms(4)


def test_kept_quantum_form_spectrum_and_family():
    """A pendulum, a Morse diatomic and the pendulum's swings."""
    form = pb.load(DATA / "format-2-quantum-normal-form.npz")
    np.testing.assert_allclose(form.coefficient((1,), 2), -3 / 1024, rtol=1e-12)
    np.testing.assert_allclose(form.level((0,)), 0.05 - 0.01 / 32 - 0.001 / 512, rtol=1e-12)
    spectrum = pb.load(DATA / "format-2-vibrations.npz")
    mass, hartree = 0.504 * 1822.888486209, 219474.6313632
    fundamental = (np.sqrt(0.34 / mass) - 1 / mass) * hartree
    np.testing.assert_allclose(spectrum.fundamentals, [fundamental], rtol=1e-12)
    family = pb.load(DATA / "format-2-orbit-family.npz")
    np.testing.assert_allclose(family.period, 4 * ellipk(family.energy / 2), rtol=1e-11)
    assert family.paths.shape == (len(family), 128, 2) and family.reason == "max-steps"


def test_every_truncation_is_refused(tmp_path):
    data, path = (DATA / "format-1-normal-form.npz").read_bytes(), tmp_path / "cut.npz"
    for length in (0, 1, 3, *range(50, len(data), 97), len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(pb.PbnfError, match="truncated"):
            pb.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pbnf_format": 3}, "newer release"),
        ({"pbnf_format": 2}, "no array 'z_errors'"),
        ({"pbnf_format": "1"}, "has the type"),
        ({"order": 10**15}, "no form has order"),
        ({"status": 99}, "status is unknown"),
        ({"kind_codes": [3, 9]}, "unknown kind"),
        ({"kind_codes": [1, 3]}, "out of order"),
        ({"energy": "a"}, "has the type"),
        ({"energy": 0.5}, "not its energy"),
        ({"scales": np.zeros(4)}, "scale"),
        ({"z": np.full(4, np.nan)}, "not finite"),
        ({"matrix": 2 * np.eye(4)}, "not symplectic"),
        ({"parameters": np.zeros((3, 7))}, "has shape"),
        ({"pbnf_format": None}, "not a pbnf_jax file"),
        ({"folded": None}, "no array 'folded'"),
        ({"order": 6}, "has shape"),
        ({"z": np.array([{}])}, "corrupt"),
    ],
)
def test_altered_files_are_refused(changes, message, tmp_path):
    with np.load(DATA / "format-1-normal-form.npz") as file:
        arrays = {
            name: value for name, value in (dict(file) | changes).items() if value is not None
        }
    np.savez(tmp_path / "altered.npz", **arrays)
    with pytest.raises(pb.PbnfError, match=message):
        pb.load(tmp_path / "altered.npz")


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("hello")
    with zipfile.ZipFile(tmp_path / "zip", "w") as file:
        file.writestr("a.txt", "hello")
    for name in ("text", "zip"):
        with pytest.raises(pb.PbnfError, match="not a pbnf_jax file"):
            pb.load(tmp_path / name)


def test_failed_save_leaves_the_old_file(form, tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    path = tmp_path / "form.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        form.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    forms, path = pb.load(DATA / "format-1-sweep.npz")[np.zeros(300, int)], tmp_path / "forms.npz"
    forms.save(path)
    data, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    header = data.index(b"NUMPY", data.index(b"frequencies.npy"))
    for place in [
        *range(header, header + 70),
        *rng.integers(data.index(b"PK\1\2"), len(data), 150),
    ]:
        changed = bytearray(data)
        changed[place] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        try:
            loaded = pb.load(path)
        except pb.PbnfError:
            refused += 1
        else:
            np.testing.assert_array_equal(loaded.frequencies, forms.frequencies)
            np.testing.assert_array_equal(loaded.parameters, forms.parameters)
    assert refused > 70


def test_saving_follows_a_link_and_keeps_permissions(form, tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    form.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert pb.load(target).energy == form.energy
