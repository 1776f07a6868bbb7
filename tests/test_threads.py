import subprocess
import sys

LATE = """
import threading, pbnf_jax as pb
def work():
    threading.main_thread().join()
    print(pb.normal_form(lambda z: z @ z, [0, 0], 2).frequencies.round(12))
threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one_can_still_call():
    assert subprocess.check_output([sys.executable, "-c", LATE], text=True) == "[2.]\n"
