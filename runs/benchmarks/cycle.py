"""Our side of the benchmarks: one cycle over a case, timed as the baselines time theirs.

Usage: python cycle.py CASE.npz '{"minimiser": "lean-lbfgs", ...}'
The JSON holds settings of `learn`, or of `assimilate` if it names no method. Prints one JSON line.
"""

import json
import sys

import numpy as np
from baselines.passes import passes

from tfhybrid.compiling import compile_cache

compile_cache.enable()  # As the commands do. It must come before TensorFlow loads.

from tfhybrid.assimilation.cycle import gather  # noqa: E402
from tfhybrid.methods.choice import prepare  # noqa: E402
from tfhybrid.problem.member import Member  # noqa: E402
from tfhybrid.progress import Progress  # noqa: E402
from tfhybrid.settings import Settings  # noqa: E402


def build(case, settings):
    command = "learn" if "method" in settings else "assimilate"
    given = {"model": "lorenz96", "obs_std": 1.0, "interval": 0.05, **settings}
    given["observations"] = case["observations"]
    return Member(prepare(command, Settings.of(given), Progress(False)))


def main():
    case = dict(np.load(sys.argv[1]))
    member = build(case, json.loads(sys.argv[2]))
    background = member.first_background()._replace(state=case["background"])
    if member.settings.method == "online":
        background = background._replace(weights=case["weights"])
    records, seconds = passes(lambda: gather(member.cycle().run(background)).records)
    errors = np.sqrt(((records["analysis"] - case["truth"][::6]) ** 2).mean(-1))
    figures = {
        "first_call_s": seconds[0],
        "ms_per_window": 1e3 * min(seconds[1:]) / len(errors),
        "srmse": errors[len(errors) // 4 :].mean(),
        "evaluations": records["evaluations"].mean(),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
