"""`demo`: the paper's experiment, small enough to watch."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from tfhybrid.api.runs import assimilate, learn
from tfhybrid.api.simulate import simulate
from tfhybrid.keywords import checks_keywords
from tfhybrid.progress import Progress
from tfhybrid.running.run import Run
from tfhybrid.storage.run_folder import RunFolder

WINDOWS = 512


@checks_keywords
def demo(
    out: str | os.PathLike[str] = "tfhybrid-demo",
    *,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> tuple[Run, dict[str, tuple[float, float]]]:
    """Observe a two-scale Lorenz system, and let Lorenz-96 learn what it lacks.

    Returns:
        The run, and its scores before and after.
    """
    out, say = Path(out), Progress(progress).say
    RunFolder(out).require_free(overwrite)
    data = out / "observations.nc"
    common: dict[str, Any] = {"obs_std": 1.0, "seed": seed}
    common |= {"overwrite": overwrite, "progress": progress}
    say("1/3  The truth has 360 fast variables. Its 36 slow ones are observed, with noise.")
    simulate(model="two-scale-lorenz", times=6 * WINDOWS, out=data, **common)
    common |= {"model": "lorenz96", "truth": data}
    say("2/3  Before: 4D-Var with Lorenz-96, which knows nothing of the fast variables.")
    before = assimilate(data, out=out / "before", background_std=0.5, **common).summary["scores"]
    say("3/3  After: the same model learns a correction as it assimilates.")
    run = learn(data, out=out, **common)
    after = run.summary["scores"]
    return run, {
        "Forecast MSE over one window": (after["tmse_physics"], after["tmse"]),
        "Analysis RMSE": (before["srmse"], after["srmse"]),
        "MSE on unseen observations (noise: 1)": (
            before["unseen_mse_physics"],
            after["unseen_mse_hybrid"],
        ),
    }
