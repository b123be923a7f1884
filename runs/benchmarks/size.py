"""A cycle on a ring of any size, timed once its first windows are behind it.

Usage: python size.py CASE.npz '{settings}' FIRST_WINDOWS. Prints one JSON line.
"""

import json
import sys
import time

import numpy as np
from cycle import build

from tfhybrid.assimilation.cycle import gather


def main():
    case, first = dict(np.load(sys.argv[1])), int(sys.argv[3])
    member = build(case, json.loads(sys.argv[2]))
    cycle, milliseconds = member.cycle(), []
    opening = gather(cycle.run(member.first_background(), 0, first))
    for _ in range(3):
        began = time.perf_counter()
        records = gather(cycle.run(opening.background, first)).records
        milliseconds.append(1e3 * (time.perf_counter() - began) / len(records["status"]))
    errors = np.sqrt(((records["analysis"] - case["truth"][6 * first :: 6]) ** 2).mean(-1))
    figures = {
        "ms_per_window": milliseconds,
        "evaluations": records["evaluations"].mean(),
        "first_evaluations": opening.records["evaluations"].sum(),
        "unconverged": sum(int((r["status"] != 0).sum()) for r in (opening.records, records)),
        "srmse": errors.mean(),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
