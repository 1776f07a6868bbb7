from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import pbnf_jax as pb

DATA = Path(__file__).parent / "data"


def curves(plot, *args, projection=None):
    ax = Figure().add_subplot(projection=projection)
    assert plot(*args, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_branch_and_frequencies():
    branch = pb.load(DATA / "format-1-branch.npz")
    drawn = curves(pb.plot.branch, branch)
    assert list(drawn) == ["linearly stable", "unstable", "hamiltonian-hopf", "resonance"]
    mu, energy = drawn["resonance"].T
    np.testing.assert_allclose(energy, (mu * (1 - mu) - 3) / 2, atol=1e-6)
    drawn = curves(pb.plot.frequencies, branch)
    assert drawn["mode 1"][0, 1] == branch.frequencies[0, 0]
    assert drawn["growth rate"][-1, 1] == branch.eigenvalues[-1, 0].real


def test_coefficients():
    forms = pb.load(DATA / "format-1-sweep.npz")
    drawn = curves(pb.plot.coefficients, forms)
    assert [forms.parameters[0], forms.coefficient((2, 0))[0]] in drawn["$I_{1}^{2}$"].tolist()
    with pytest.raises(pb.PbnfError, match="sweep over one number"):
        pb.plot.coefficients(forms[0])


def test_errors_below_rounding_are_left_out():
    radii = np.array([0.001, 0.1, 0.5])
    check = pb.Validity(radii, np.array([2, 3]), np.array([radii, radii**2]), np.full(3, 1e-4))
    np.testing.assert_allclose(curves(pb.plot.errors, check)["order 3"][:, 1], [np.nan, 0.01, 0.25])


@pytest.mark.parametrize("projection", [None, "3d"])
def test_orbit(projection):
    positions = np.random.default_rng(0).normal(size=(5, 2, 3))
    motion = pb.Trajectory(None, None, None, positions, None, None, 0)
    assert curves(pb.plot.orbit, motion, projection=projection)["body 2"].shape == (5, 2)
