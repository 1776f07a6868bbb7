import json
import os
import subprocess
import sys

import numpy as np
import pytest

import pbnf_jax as pb
from pbnf_jax.command.options import main
from tests.references import REFERENCES

MODEL = """
import jax.numpy as jnp
print("loading")
def tilted(z, force, depth=1.0):
    return z[1] ** 2 / 2 + depth * (1 - jnp.exp(1 - z[0])) ** 2 - force * z[0]
def atom(z):
    return z[1] ** 2 / 2e-26 + 1e-19 * (1 - jnp.cos(z[0] / 1e-10))
"""


@pytest.fixture
def pbnf(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", sys.path[:])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL, encoding="utf-8-sig")

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("name", ["three_body", "double_pendulum"])
def test_the_papers_systems(pbnf, name):
    case = REFERENCES[name]
    code, out, _ = pbnf(f"{name.replace('_', '-')} --order {case['order']} --json")
    assert code == 0
    assert json.loads(out)["coefficients"] == pytest.approx(case["coefficients"], abs=1e-10)


def test_function_in_a_file(pbnf):
    code, out, _ = pbnf("model.py:tilted --guess 1.1 -1e-3 --args 0 2 --output form.npz")
    assert code == 0
    assert "+ 2 I1\n  - 0.5 I1^2" in out
    assert str(pb.load("form.npz")) in out


def test_sweep_marks_the_member_past_the_fold(pbnf):
    code, out, _ = pbnf(
        "model.py:tilted --guess 1 0 --sweep 0 0.6 3 --args 1 --json --output a.csv"
    )
    columns = json.loads(out)
    assert (code, columns["status"], columns["I1"][2]) == (0, [0, 0, pb.Status.OFF_BRANCH], None)
    np.testing.assert_allclose(columns["I1"][:2], np.sqrt([2, 0.4 + 0.4**0.5]), rtol=1e-14)
    assert "OFF_BRANCH" in pbnf("model.py:tilted --guess 1 0 --sweep 0 0.6 3 --args 1")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("four-body", "Unknown system"),
        ("three-body --order x", "invalid int"),
        ("three-body --gravity 2", "does not apply"),
        ("three-body --masses 1 1 -1", "positive"),
        ("three-body --output a.doc", "must end in"),
        ("three-body --sweep 1 2 0.5", "COUNT"),
        ("model.py:tilted", "--guess"),
        ("model.py:other --guess 1 0", "no function"),
        ("absent.py:h --guess 1 0", "no file"),
        ("model.py:tilted --guess 1 0", "force"),
    ],
)
def test_errors_are_one_line(pbnf, line, message):
    code, out, err = pbnf(line)
    (error,) = err.replace("loading\n", "").splitlines()
    assert (bool(code), out) == (True, "")
    assert message in error


def test_help_and_version(pbnf):
    for flag, expected in (("--help", "usage: pbnf"), ("--version", "pbnf 0.")):
        code, out, _ = pbnf(flag)
        assert code == 0 and out.startswith(expected)


def test_second_run_comes_from_the_compilation_cache(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    unset = "XLA_FLAGS", "JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "PBNF_CACHE_DIR"
    env = {k: v for k, v in os.environ.items() if k not in unset} | {
        "XDG_CACHE_HOME": str(tmp_path)
    }
    entries = []
    for depth in (2, 8):
        line = f"-m pbnf_jax model.py:tilted --guess 1 0 --args 0 {depth} --json"
        out = subprocess.check_output([sys.executable, *line.split()], cwd=tmp_path, env=env)
        assert json.loads(out)["frequencies"] == pytest.approx([(2 * depth) ** 0.5])
        entries.append(set((tmp_path / "pbnf").iterdir()))
    assert entries[0] and entries[0] == entries[1]


def test_bad_usage_has_its_own_exit_code(pbnf):
    assert pbnf("three-body --folder runs")[0] == 2
    assert pbnf("three-body --masses 1 1 -1")[0] == 1


@pytest.mark.filterwarnings("default::pbnf_jax.AccuracyWarning")
def test_json_has_null_for_overflow_and_carries_the_errors(pbnf):
    code, out, err = pbnf("model.py:atom --guess 0 0 --order 22 --json")
    result = json.loads(out, parse_constant=pytest.fail)
    assert (code, result["errors"].keys()) == (0, result["coefficients"].keys())
    assert result["coefficients"]["2"] == pytest.approx(-1e46 / 16)
    assert result["coefficients"]["11"] is None and "range of float64" in err
