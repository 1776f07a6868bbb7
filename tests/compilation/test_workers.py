import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import pytest

from pbnf_jax.compilation import workers


def test_every_worker_has_the_settings_of_the_caller(monkeypatch):
    monkeypatch.setattr(workers, "_devices", lambda spread: [None] * 3)
    together, seen = threading.Barrier(3, timeout=60), []

    def task(_):
        together.wait()
        seen.append((jnp.result_type(float), jax.numpy_rank_promotion.value))

    with jax.enable_x64(False), jax.numpy_rank_promotion("warn"):
        workers.share_out(task, range(3))
    assert seen == [("float32", "warn")] * 3


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        workers.share_out(lambda item: 1 / item, [1, 0, 2])


AFTER_MAIN = """
import threading
from pbnf_jax.compilation.workers import share_out
def work():
    threading.main_thread().join()
    done = []
    share_out(done.append, range(5))
    print(sorted(done))
threading.Thread(target=work).start()
"""


def test_work_is_done_after_the_main_thread_has_ended():
    run = subprocess.run(
        [sys.executable, "-c", AFTER_MAIN], capture_output=True, text=True, timeout=300
    )
    assert run.stdout.strip() == "[0, 1, 2, 3, 4]", run.stderr
