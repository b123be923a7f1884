"""How every program's passes over a case are timed, or their instructions counted."""

import os
import subprocess
import time


def passes(run):
    """The result of `run()`, and the seconds that each of four calls took.

    Under Callgrind there are two calls, and it counts the instructions of the second.
    """
    is_counted = "vgpreload" in os.environ.get("LD_PRELOAD", "")
    seconds = []
    for number in range(2 if is_counted else 4):
        if is_counted and number:
            _count("on")
        began = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - began)
    if is_counted:
        _count("off")
    return result, seconds


def _count(state):
    command = ["callgrind_control", "--instr=" + state, str(os.getpid())]
    subprocess.run(command, check=True, capture_output=True)
