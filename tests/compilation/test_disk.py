"""The cache on disk saves compilations, and can cost nothing but time."""

import logging
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from pbnf_jax.compilation import disk, stage, waiting
from pbnf_jax.recording.program import trace

X = np.arange(3.0)


@stage.Stage
def double(x):
    return 2 * x


@stage.Stage
def apply(program, x):
    return program(x)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty folder, and nothing in memory."""
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(stage, "_builds", type(stage._builds)())
    double(X)
    return tmp_path / "cache"


def compiles_again(compilations):
    stage._builds.clear()
    compilations.clear()
    np.testing.assert_array_equal(double(X), 2 * X)
    return bool(compilations)


def test_entries_are_private_and_spare_the_compiler(cache, compilations):
    (entry,) = cache.iterdir()
    assert [path.stat().st_mode & 0o777 for path in (cache, entry)] == [0o700, 0o600]
    assert not compiles_again(compilations)


def test_a_loaded_stages_result_is_like_any_other_array(cache, compilations):
    assert not compiles_again(compilations)
    loaded = double(X)
    assert jax.typeof(loaded) == jax.typeof(jax.numpy.asarray(X))
    assert jax.jit(jax.grad(lambda x: x[1:] @ x[1:]))(loaded).tolist() == [0, 4, 8]


@pytest.mark.parametrize("harm", ["cut", "flipped", "empty", "writable by others"])
def test_a_doubtful_entry_is_compiled_again_and_replaced(cache, compilations, harm):
    (entry,) = cache.iterdir()
    data = entry.read_bytes()
    flipped = data[:999] + bytes([data[999] ^ 1]) + data[1000:]
    entry.write_bytes({"cut": data[:-9], "flipped": flipped, "empty": b""}.get(harm, data))
    entry.chmod(0o666 if harm == "writable by others" else 0o600)
    assert compiles_again(compilations)
    assert not compiles_again(compilations)


def test_a_stage_is_saved_before_it_runs(cache, monkeypatch):
    """XLA cannot save a sort that has run."""
    store = disk.store
    monkeypatch.setattr(disk, "store", lambda *args: (time.sleep(0.3), store(*args)))
    sort = stage.Stage(lambda x: jax.numpy.lexsort((x, -x)))
    with stage.rehearsal(sort, X):
        assert sort(X).tolist() == [2, 1, 0]
    assert len(list(cache.iterdir())) == 2


def test_code_that_does_not_load_is_compiled_again(cache, compilations, monkeypatch):
    monkeypatch.setattr(disk.serialize_executable, "deserialize_and_load", None)
    assert compiles_again(compilations)


def test_the_key_covers_settings_source_and_processor(cache, compilations, monkeypatch):
    with jax.default_matmul_precision("float32"):
        assert compiles_again(compilations)
    monkeypatch.setattr(disk, "_installation", lambda: ("another source or processor",))
    assert compiles_again(compilations)


def test_a_full_or_unwritable_disk_costs_only_time(cache, compilations, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    (entry,) = cache.iterdir()
    monkeypatch.setenv(disk.VARIABLE, str(entry / "below a file"))
    assert compiles_again(compilations)
    monkeypatch.setenv(disk.VARIABLE, str(cache))
    monkeypatch.setattr(type(entry), "replace", full)
    entry.unlink()
    assert compiles_again(compilations)
    assert list(cache.iterdir()) == []


def test_it_can_be_moved_or_turned_off(cache, compilations, monkeypatch):
    monkeypatch.setenv(disk.VARIABLE, "off")
    assert compiles_again(compilations) and compiles_again(compilations)
    monkeypatch.delenv(disk.VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    assert disk.folder() == cache / "pbnf"


def test_disk_and_memory_are_bounded(cache, compilations, monkeypatch):
    (oldest,) = cache.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(disk, "LIMIT", 3.5 * oldest.stat().st_size)
    monkeypatch.setattr(stage, "KEPT", 2)
    for length in range(4, 9):
        double(np.ones(length))
    assert 0 < sum(path.stat().st_size for path in cache.iterdir()) <= disk.LIMIT
    assert not oldest.exists() and len(stage._builds) == 2


def test_a_stage_with_the_users_code_is_known_by_that_code(cache, compilations):
    for factor, new in ((2, True), (3, True), (2, False)):
        stage._builds.clear()
        compilations.clear()
        program = trace(lambda x, k=factor: jax.lax.fori_loop(0, 2, lambda _, y: k * y, x), X)
        np.testing.assert_array_equal(apply(program, X), factor**2 * X)
        assert bool(compilations) == new


def test_threads_share_one_compilation(cache, compilations):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(double, np.ones((8, 5))))
    assert np.all(np.array(results) == 2) and len(compilations) == 1


JOB = """
import jax, sys
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
import pbnf_jax as pb
before = dict(jax.config.values)
form = pb.normal_form(lambda z: z[1] ** 2 / 2 + eval(sys.argv[1], {"q": z[0]}), [0, 0], 4)
assert jax.config.values == before
print(round(float(form.coefficient([2])), 12), sum("backend_compile" in name for name in events))
"""


def test_processes_share_it_at_once_and_later(cache):
    def start(potential):
        return subprocess.Popen(
            [sys.executable, "-c", JOB, potential], stdout=subprocess.PIPE, text=True
        )

    for process in [start("q**2 / 2 + q**4") for _ in range(2)]:
        assert process.communicate()[0].startswith("1.5 ")
    assert start("q**2 / 2 + q**3").communicate()[0] == "-3.75 0\n"


def test_a_long_wait_says_what_it_is_for(monkeypatch, caplog):
    monkeypatch.setattr(waiting, "_PATIENCE", 0.01)
    with caplog.at_level(logging.WARNING, "pbnf_jax"), waiting.announced("order 4"):
        while not caplog.messages:
            time.sleep(0.01)
        with waiting.doing("compiling"):
            pass
    assert caplog.messages == ["pbnf_jax: order 4: computing...", "pbnf_jax: order 4: compiling..."]
