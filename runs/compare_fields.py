"""Tendency against resolvent, and offline against online against adaptive, on two field models.

    python runs/compare_fields.py kuramoto-sivashinsky
    python runs/compare_fields.py quasi-geostrophic --seeds 3 --windows 12

Prints the table of docs/fields.md. A seed draws the truth, the observations and the first weights.
Forecasts are scored on another truth, which no method sees.
"""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import tfhybrid
from tfhybrid.assimilation.cycle import Chunk, gather
from tfhybrid.evaluation.scores import rmse
from tfhybrid.learning.offline import Training, train
from tfhybrid.methods.choice import prepare
from tfhybrid.methods.training import offline_pairs
from tfhybrid.problem.member import Member
from tfhybrid.progress import Progress
from tfhybrid.storage.run_file import read_run_file


class Case(NamedTuple):
    """`fixed` is the background error of the methods that cannot find their own."""

    layout: dict[str, float]
    interval: float
    share: float
    windows: int
    fixed: dict[str, float]
    form: str = "auto"  # Of the adaptive method.


# The deviations are about half the uncorrected model's error over one window, and were not tuned.
CASES = {
    "kuramoto-sivashinsky": Case(
        {}, 0.5, 0.5, 24, {"background_std": 0.2, "correlation_length": 1}
    ),
    "quasi-geostrophic": Case(
        {"sites": 16, "length": 16},
        1.0,
        0.24,
        8,
        {"background_std": 0.3, "correlation_length": 2},
        "reduced",
    ),
}
WINDOW, TEST_SEED, TEST_FORECASTS = 6, 99, 32
EPOCHS, LEARNING_RATE = 128, 0.02


class Twin:
    """One seed's data, and the scores of what is learned from them."""

    def __init__(self, name: str, windows: int, seed: int) -> None:
        self.case, self.seed = CASES[name], seed
        stored = read_run_file(Path(__file__).with_name(f"{name}.toml"))
        self.settings = {
            "model": name,
            "set": stored["set"] | self.case.layout,
            "obs_std": stored["obs_std"],
            "minimiser": "lean-lbfgs",
            "tolerance": 0.1,
            "max_iterations": 60,
        }
        self.data = self._simulate(windows * WINDOW, self.case.interval, seed)
        test = self._simulate(2 * TEST_FORECASTS, WINDOW * self.case.interval, TEST_SEED)
        self.test = test["truth"].values.reshape(TEST_FORECASTS, 2, -1)

    def _simulate(self, times: int, interval: float, seed: int) -> Any:
        return tfhybrid.simulate(
            model=self.settings["model"],
            set=self.case.layout,
            times=times,
            interval=interval,
            obs_std=self.settings["obs_std"],
            observed_share=self.case.share,
            seed=seed,
            progress=False,
        )

    def member(self, command: str, **more: Any) -> Member:
        values = self.settings | {"observations": self.data["observations"], "seed": self.seed}
        return Member(prepare(command, tfhybrid.Settings.of(values | more), Progress(False)))

    def forecast_mse(self, model: Any) -> float:
        steps = round(WINDOW * self.case.interval / model.physics.step_size)
        ends = model.forecast(self.test[:, 0], steps, every=steps)[:, 1]
        return float(np.mean(rmse(ends, self.test[:, 1]) ** 2))

    def analysis_rmse(self, run: Chunk) -> float:
        truth = self.data["truth"].values[::WINDOW]
        if run.diverged:
            return np.inf
        errors = rmse(run.records["analysis"], truth.reshape(len(truth), -1))
        return float(errors[len(errors) // 2 :].mean())

    def scores(self) -> dict[str, tuple[float, float]]:
        """The relative forecast MSE and the analysis RMSE of each method."""
        plain = self.member("assimilate", **self.case.fixed)
        analyses, baseline = assimilate(plain), self.forecast_mse(plain.model)
        scores = {"4D-Var | none": (1.0, self.analysis_rmse(analyses))}
        for method in ("offline", "online", "adaptive"):
            for correction in ("tendency", "resolvent"):
                fixed = {"form": self.case.form} if method == "adaptive" else self.case.fixed
                member = self.member("learn", method=method, correction=correction, **fixed)
                if method == "offline":
                    plan = Training(EPOCHS, learning_rate=LEARNING_RATE, seed=self.seed)
                    train(member.model, *offline_pairs(member, analyses.records["analysis"]), plan)
                    analysis = np.nan
                else:
                    run = assimilate(member)
                    member.model.set_weight_vector(run.background.weights)
                    analysis = self.analysis_rmse(run)
                row = f"{method} | {correction}"
                scores[row] = (self.forecast_mse(member.model) / baseline, analysis)
                spent = f"{time.process_time():.0f} s of CPU"
                click.echo(
                    f"seed {self.seed}, {row}: {np.round(scores[row], 4)}, {spent}", err=True
                )
        return scores


def assimilate(member: Member) -> Chunk:
    return gather(member.cycle().run(member.first_background()))


def mean_and_range(values: np.ndarray) -> str:
    if np.isnan(values).all():
        return ""
    return f"{values.mean():.3f} ({values.min():.3f} to {values.max():.3f})"


@click.command(help=__doc__)
@click.argument("name", type=click.Choice(list(CASES)))
@click.option("--seeds", type=click.IntRange(1, TEST_SEED - 1), default=3, show_default=True)
@click.option("--windows", type=click.IntRange(8), help="By default 24 and 8.")
def main(name: str, seeds: int, windows: int | None) -> None:
    runs = [Twin(name, windows or CASES[name].windows, 1 + i).scores() for i in range(seeds)]
    click.echo("| Method | Correction | Relative forecast MSE | Analysis RMSE |\n|---|---|---|---|")
    for row in runs[0]:
        forecasts, analyses = np.transpose([run[row] for run in runs])
        click.echo(f"| {row} | {mean_and_range(forecasts)} | {mean_and_range(analyses)} |")


if __name__ == "__main__":
    main()
