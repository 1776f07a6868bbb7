"""A sweep's folder serves its own job and no other."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from pbnf_jax.families.family import Parameters
from pbnf_jax.families.folder import Folder
from pbnf_jax.families.job import Job

FORCES = np.linspace(0, 0.7, 300)  # in three chunks, of which the last is beyond the fold
FIRST, SECOND = "chunk-000000000.npz", "chunk-000000128.npz"


def well(z, force, odd_member, stiffer, quartic):
    """The equilibria are ±√(1/2 - force). One member has more terms about the positive one."""
    x = z[0] - jnp.sqrt(0.5 - odd_member)
    extra = jnp.where(force == odd_member, stiffer * x**2 / 2 + quartic * x**4, 0)
    return z[1] ** 2 / 2 + z[0] ** 3 / 3 + (force - 0.5) * z[0] + extra


def run(folder, stiffer=0.0, quartic=0.0, guess=0.7):
    args = FORCES[5], stiffer, quartic
    return pb.sweep(well, [guess, 0], FORCES, 4, args, folder=folder, progress=False)


def assert_right(forms, stiffer=0.0, quartic=0.0):
    real, odd = FORCES < 0.5, np.arange(len(FORCES)) == 5
    square = 2 * np.sqrt(0.5 - FORCES[real]) + stiffer * odd[real]
    np.testing.assert_array_equal(forms.ok, real)
    np.testing.assert_allclose(forms.frequencies[real, 0], np.sqrt(square), rtol=1e-12)
    twist = 1.5 * quartic * odd[real] / square - 5 / 12 / square**2
    np.testing.assert_allclose(forms.coefficient((2,))[real], twist, rtol=1e-10)


def edit(path, change):
    with np.load(path) as file:
        arrays = change(dict(file))
    np.savez(path, **arrays)


def as_first_release(folder):
    """Format 1 has no errors, identity or seal, and its sample is that of a block of 32."""
    newer = "identity", "seal", "rows", "z_errors", "coefficient_errors", "term_errors", "digits"
    for path in folder.iterdir():
        edit(path, lambda old: {k: old[k] for k in old if k not in newer} | {"pbnf_format": 1})


@pytest.fixture
def folder(tmp_path):
    run(tmp_path / "run")
    return tmp_path / "run"


@pytest.fixture
def written(folder, monkeypatch):
    """The first rows of the chunks that are computed from now on."""
    starts, write = [], Folder.write

    def spy(self, chunk, transform):
        starts.append(chunk.start)
        write(self, chunk, transform)

    monkeypatch.setattr(Folder, "write", spy)
    return starts


@pytest.mark.parametrize("change", [{"stiffer": 0.1}, {"quartic": 0.1}])
def test_a_change_in_one_member_is_seen(folder, change):
    assert_right(run(folder, **change), **change)


def test_another_branch_is_refused(folder):
    with pytest.raises(pb.PbnfError, match="different job"):
        run(folder, guess=-0.7)


def test_a_folder_of_the_first_release_resumes(folder, written):
    as_first_release(folder)
    (folder / SECOND).unlink()
    assert_right(run(folder))
    assert written == [128]
    with pytest.raises(pb.PbnfError, match="different job"):
        run(folder, guess=-0.7)
    (folder / SECOND).unlink()
    assert_right(run(folder, stiffer=0.1), stiffer=0.1)


@pytest.mark.parametrize("old", [False, True])
def test_a_chunk_from_another_folder_is_computed_again(folder, written, old):
    other = folder.with_name("other")
    run(other, quartic=0.1)
    if old:
        as_first_release(other)
    shutil.copy(other / FIRST, folder)
    written.clear()
    with pytest.warns(UserWarning, match="written by another job"):
        assert_right(run(folder))
    assert written == [0]


@pytest.mark.parametrize(
    "change",
    [
        lambda old: old | {"folded": 2 * old["folded"]},
        lambda old: old | {"order": 6},
        lambda old: old | {"parameters": "text"},
        lambda old: {k: v[:1] if v.ndim else v for k, v in old.items()},
        lambda old: {k: v for k, v in old.items() if k != "seal"},
    ],
)
def test_a_damaged_chunk_is_computed_again(folder, written, change):
    edit(folder / SECOND, change)
    with pytest.warns(UserWarning, match="Computing a chunk again"):
        assert_right(run(folder))
    assert written == [128]


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    "change",
    [{"chunk_length": 0}, {"chunk_length": "a"}, {"lattice": "a"}, {"z": 1.0}, {"kind": "branch"}],
)
def test_a_damaged_job_file_is_refused(folder, change, old):
    if old:
        as_first_release(folder)
    edit(folder / "job.npz", lambda arrays: arrays | change)
    with pytest.raises(pb.PbnfError, match=r"damaged|different job"):
        run(folder)


def test_a_job_is_known_even_by_a_constant_deep_inside_h():
    def identity(weight):
        weights = np.insert(np.ones(5000), 2500, weight)
        inner = jax.jit(lambda x: (weights * x**2).sum())

        def h(z, p):
            return z[1] ** 2 + jax.lax.cond(p > 0, inner, jnp.cos, z[0])

        members, z = Parameters.from_user([1.0], 1), np.zeros(2)
        return Job(
            members.record(h, z, ()), z, members.table, np.zeros((0, 1)), 4, 32, None
        ).identity()

    assert identity(1.0) == identity(1.0) != identity(1 + 1e-15)
