"""A form of the adaptive method on the paper's set-up, on a ring of any size: scores and CPU time.

python runs/benchmarks/adaptive_forms.py --sites 3600 --windows 128
"""

import json
import resource
import time

import click
import numpy as np
from cycle import build

import tfhybrid
from tfhybrid.assimilation.cycle import gather
from tfhybrid.evaluation.scores import pair_mse
from tfhybrid.learning.pairs import make_pairs

TEST_VALUES = 36 * 4096


def simulate(sites, **settings):
    fixed = {"model": "two-scale-lorenz", "set": {"sites": sites}, "obs_std": 1, "progress": False}
    return tfhybrid.simulate(**fixed, **settings)


def one_run(form, sites, windows, share, seed, pairs):
    """The state's scores and the time are those of the latter half of the windows."""
    data = simulate(sites, times=6 * windows, observed_share=share, seed=seed)
    case = {"observations": data["observations"].values}
    member = build(case, {"method": "adaptive", "form": form, "seed": seed})
    cycle, half = member.cycle(), windows // 2
    early = gather(cycle.run(member.first_background(), 0, half))
    began = time.process_time()
    late = gather(cycle.run(early.background, half))
    seconds, records = time.process_time() - began, late.records
    errors = records["analysis"] - data["truth"].values[6 * half :: 6][: len(records["status"])]
    physics = tfhybrid.TendencyHybrid(member.model.physics)
    return {
        "srmse": np.sqrt(np.mean(errors**2, 1)).mean(),
        "relative_tmse": pair_mse(member.model, pairs, late.background.weights).mean
        / pair_mse(physics, pairs).mean,
        "coverage": np.mean(np.abs(errors) <= 1.6449 * records["analysis_std"]),
        "cpu_seconds_per_window": seconds / len(errors),
        "lost_or_diverged": sum(c.diverged + c.records["recovered"].sum() for c in (early, late)),
    }


@click.command(help=__doc__)
@click.option("--form", default="local")
@click.option("--sites", default=3600)
@click.option("--windows", default=128)
@click.option("--share", default=1.0, help="The share of the values that is observed.")
@click.option("--seeds", default=1)
def main(form, sites, windows, share, seeds):
    truth = simulate(sites, times=1 + TEST_VALUES // sites, interval=0.3, seed=10_000)["truth"]
    pairs = make_pairs(truth["time"].values, truth.values, 0.05)[0]
    runs = [one_run(form, sites, windows, share, 200 + seed, pairs) for seed in range(seeds)]
    figures = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
    figures["worst_srmse"] = max(run["srmse"] for run in runs)
    figures["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    click.echo(json.dumps({name: float(f"{value:.4g}") for name, value in figures.items()}))


if __name__ == "__main__":
    main()
