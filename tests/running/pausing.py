"""The command line, which stands still at a chosen moment and says so, to be sent a signal.

python pausing.py MOMENT WORD...
"""

import os
import signal
import sys
import time

import numpy as np

from tfhybrid.cli import main
from tfhybrid.compiling import compile_cache


def pause_after(owner, name, call, prepare=lambda *_: None):
    original, calls = getattr(owner, name), []

    def wrapper(*given, **named):
        result = original(*given, **named)
        calls.append(None)
        if len(calls) == call:
            prepare(*given)
            print("paused", flush=True)
            while True:
                time.sleep(0.05)
        return result

    setattr(owner, name, wrapper)


def tear(path):
    os.truncate(path, path.stat().st_size // 2)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    compile_cache.enable()
    from tfhybrid.learning import offline
    from tfhybrid.methods import stages
    from tfhybrid.storage import analysis_file, checkpoints

    stages.SECONDS_BETWEEN_CHECKPOINTS, offline.REPORT_EPOCHS = -1.0, 1
    moments = {
        "cycle": (checkpoints.RecordFile, "append", 3),
        # Three files come before the cycle's checkpoints.
        "checkpoint-write": (np, "savez", 3 + 3, tear),
        "training": (offline._Progress, "report", 3),
        "analysis-write": (analysis_file, "_fill", 1),
    }
    pause_after(*moments[sys.argv[1]])
    main(sys.argv[2:])
