import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pbnf_jax as pb
from pbnf_jax.families.folder import Folder


def tilted(z, force, depth=1.0):
    """A Morse well that a force of depth / 2 flattens."""
    return z[1] ** 2 / 2 + depth * (1 - jnp.exp(1 - z[0])) ** 2 - force * z[0]


def frequency(force, depth=1.0):
    root = (1 - 2 * force / depth) ** 0.5
    return (depth * root * (1 + root)) ** 0.5


def test_unsorted_members_stay_on_the_branch_or_say_why_not(compilations):
    forces = np.concatenate([[0, np.nan, 0.5 - 1e-7], np.random.default_rng(0).uniform(-9, 1, 300)])
    forms = pb.sweep(tilted, [1.1, 0], forces, 4)
    assert len(forms) == len(forces)
    np.testing.assert_array_equal(forms.ok, forces < 0.5)
    np.testing.assert_allclose(
        forms.frequencies[forms.ok, 0], frequency(forces[forces < 0.5]), rtol=1e-8
    )
    assert set(forms.status[forces > 0.5].tolist()) == {pb.Status.OFF_BRANCH}
    assert forms.status[1] == pb.Status.NOT_FINITE
    single = pb.normal_form(tilted, forms.z[5], 4, (forces[5],))
    np.testing.assert_allclose(
        forms[5].polynomial.coefficients, single.polynomial.coefficients, rtol=1e-12
    )
    compilations.clear()
    pb.sweep(tilted, [1, 0], [0.1, 0.2, 0.3], 4)
    assert compilations == []


def test_gradient_ignores_a_member_past_the_fold():
    forces = np.array([0.0, 0.3, 2.0])

    def total(depth):
        forms = pb.sweep(tilted, [1, 0], forces, 2, (depth,))
        return jnp.where(forms.ok, forms.frequencies[:, 0], 0).sum()

    expected = jax.grad(lambda depth: frequency(forces[:2], depth).sum())(1.5)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.5), expected, rtol=1e-12)


def test_labels_follow_modes_through_a_crossing_on_a_grid():
    def h(z, p):
        turn = jnp.array(
            [
                [jnp.cos(p["angle"]), jnp.sin(p["angle"])],
                [-jnp.sin(p["angle"]), jnp.cos(p["angle"])],
            ]
        )
        x, y = turn @ z[:2]
        return (z[2:] @ z[2:] + (p["rate"] * x) ** 2 + y**2) / 2 + x**4

    rate, angle = np.meshgrid(np.linspace(0.6, 1.75, 9), np.linspace(0, 2.5, 7))
    forms = pb.sweep(h, np.zeros(4), {"rate": rate, "angle": angle}, 4, batch_axes=2)
    np.testing.assert_allclose(forms.frequencies, np.stack([rate, rate**0], axis=-1), rtol=1e-13)
    np.testing.assert_allclose(forms.coefficient((2, 0)), 1.5 / rate**2, rtol=1e-11)
    np.testing.assert_array_equal(forms[3, 8].parameters, [angle[3, 8], rate[3, 8]])


def test_interrupted_sweep_resumes_without_repeating(tmp_path, monkeypatch):
    forces, write, written = np.linspace(0, 0.4, 600), Folder.write, []

    def fragile(self, chunk, transform):
        if len(written) >= 2 and interrupting:
            raise KeyboardInterrupt
        written.append(chunk)
        write(self, chunk, transform)

    monkeypatch.setattr(Folder, "write", fragile)
    interrupting = True
    with pytest.raises(KeyboardInterrupt):
        pb.sweep(tilted, [1, 0], forces, 4, folder=tmp_path)
    interrupting = False
    resumed = pb.sweep(tilted, [1, 0], forces, 4, folder=tmp_path)
    assert sorted(row for chunk in written for row in chunk) == list(range(600))
    jax.tree.map(np.testing.assert_array_equal, resumed, pb.sweep(tilted, [1, 0], forces, 4))

    first = tmp_path / "chunk-000000000.npz"
    first.write_bytes(first.read_bytes()[:999])
    with pytest.warns(UserWarning, match="Computing a chunk again"):
        assert pb.sweep(tilted, [1, 0], forces, 4, folder=tmp_path).ok.all()


def test_folder_of_another_job_is_refused(tmp_path):
    pb.sweep(tilted, [1, 0], [0, 0.1], 4, (1.0,), folder=tmp_path)
    for forces, depth in (([0, 0.2], 1.0), ([0, 0.1], 1.000001)):
        with pytest.raises(pb.PbnfError, match="different job"):
            pb.sweep(tilted, [1, 0], forces, 4, (depth,), folder=tmp_path)


@pytest.mark.parametrize("parameters", [[], 0.1, (np.zeros(2), np.zeros(3))])
def test_malformed_parameters_are_refused(parameters):
    with pytest.raises(pb.PbnfError, match="run over the members"):
        pb.sweep(tilted, [1, 0], parameters, 4)


def test_a_function_without_a_parameter_is_refused():
    with pytest.raises(pb.PbnfError, match=r"called as h\(z, parameter"):
        pb.sweep(lambda z: z @ z, [0, 0], [1, 2], 4)


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 3:
    address, index = sys.argv[3:]
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
import pbnf_jax as pb
from pbnf_jax.families import chunks
put, used = chunks._put, set()
def spy(result, rows, part):
    if isinstance(part.z, jax.Array):
        used.update((row, device.id) for row in rows for device in part.z.devices())
    put(result, rows, part)
chunks._put = spy
h = lambda z, k: z[1] ** 2 / 2 + k**2 * z[0] ** 2 / 2
forms = pb.sweep(h, [0, 0], np.linspace(1, 2, 600), 2)
np.savez(sys.argv[2], rates=forms.frequencies[:, 0], used=sorted(used))
"""


def run_workers(tmp_path, *commands):
    paths = [tmp_path / f"{k}.npz" for k in range(len(commands))]
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, devices, path, *rest], env=os.environ)
        for path, (devices, *rest) in zip(paths, commands, strict=True)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    results = []
    for path in paths:
        with np.load(path) as result:
            np.testing.assert_allclose(result["rates"], np.linspace(1, 2, 600), rtol=1e-14)
            results.append(result["used"])
    rows, devices = np.vstack(results).T
    assert sorted(rows) == list(range(600))
    assert len(set(devices)) == 2


def test_two_devices_share_the_work(tmp_path):
    run_workers(tmp_path, ["2"])


def test_two_processes_share_the_work(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_workers(tmp_path, ["1", address, "0"], ["1", address, "1"])
