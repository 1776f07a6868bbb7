import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pbnf_jax as pb
from pbnf_jax.command.options import main
from tests.molecules.models import fchk_text

SPELLINGS = {
    "plain": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1, no last line end": lambda text: text.rstrip().encode("latin-1"),
    "fortran": lambda text: (
        text.replace(" 0.00000000E+00", " 1.00000000-100").replace("E-0", "D-0").encode()
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(contents):
        path = tmp_path / "molecule.fchk"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return pb.read_fchk(path)

    return read


@pytest.mark.parametrize("sixteen", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_files_as_people_have_them(spelling, sixteen, field, spectrum, read):
    result = pb.vibrations(read(SPELLINGS[spelling](fchk_text(*field, sixteen))))
    for name in ("fundamentals", "anharmonic", "alpha"):
        assert_allclose(getattr(result, name), getattr(spectrum, name), atol=1e-4)


def test_a_file_cut_anywhere_is_refused(field, read):
    text = fchk_text(*field, sixteen=True)
    starts = [text.index(name) for name in ("Cartesian 3rd", "Vib-Modes", "Anharmonic disp")]
    for end in [*range(200, len(text) - 1, 97), *starts, starts[1] + 52, len(text) - 2]:
        with pytest.raises(pb.PbnfError, match="truncated"):
            read(text[:end])


def test_other_files_are_named_for_what_they_are(field, read, monkeypatch):
    text = fchk_text(*field)
    for contents, message in [
        (np.arange(500).tobytes(), r"binary.*formchk"),
        (gzip.compress(text.encode()), "compressed"),
        (" Entering Gaussian System, Link 0=g16\n Input=water.com\n", "log file"),
        ("3\nwater\nO 0 0 0\n", "not a formatted checkpoint"),
        (text.replace("E+00", "*+00", 1), "damaged: line"),
    ]:
        with pytest.raises(pb.PbnfError, match=message):
            read(contents)
    with pytest.raises(pb.PbnfError, match="four different indices"):
        pb.vibrations(read(text), 6)
    with pytest.raises(pb.PbnfError, match="four different indices"):
        pb.normal_form(read(text).hamiltonian, np.zeros(6), 6, (0,))
    monkeypatch.setenv("PBNF_MEMORY_LIMIT_GB", "1e-5")
    with pytest.raises(pb.PbnfError, match="Reading"):
        read(text)


def test_a_harmonic_job_still_gives_frequencies(field, spectrum, read):
    molecule = read(fchk_text(*field[:3]))
    with pytest.raises(pb.PbnfError, match="harmonic job"):
        pb.vibrations(molecule)
    assert_allclose(pb.vibrations(molecule, 2).fundamentals, spectrum.harmonic, atol=1e-4)


def test_the_command(field, spectrum, tmp_path, capsys):
    path = tmp_path / "water.fchk"
    path.write_text(fchk_text(*field), "utf-8")
    assert main([str(path)]) == 0
    assert f"{spectrum.fundamentals[0]:.2f}"[:-1] in capsys.readouterr().out
    assert main([str(path), "--json", "--resonance", "2", "-1", "0"]) == 0
    assert json.loads(capsys.readouterr().out)["resonances"] == [[2, -1, 0]]
    with pytest.raises(SystemExit):
        main([str(path), "--momentum", "1"])
