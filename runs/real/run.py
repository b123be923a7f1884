"""Score tfhybrid on a measured record, beside SciPy's calibration of the same physics.

python runs/real/run.py tanks [--data DIR] [--seeds 5]
"""

from __future__ import annotations

import time
import warnings
from pathlib import Path

import click
import numpy as np
from records import RECORDS
from sources import FILES, fetch


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


@click.command(help=__doc__.splitlines()[0])
@click.argument("names", nargs=-1, required=True, type=click.Choice(list(RECORDS)))
@click.option("--data", type=Path, help="A folder with the files, in place of a download.")
@click.option("--seeds", type=click.IntRange(1), default=5, help="How many seeds, from 0.")
def main(names: tuple[str, ...], data: Path | None, seeds: int) -> None:
    warnings.showwarning = lambda message, *_, **__: click.echo(f"  {message}", err=True)
    click.echo("| Record | SciPy | tfhybrid, median | Worst seed | Network kept | 90% range held |")
    click.echo("|---|---|---|---|---|---|")
    for name in names:
        protocol, scores, held, kept = RECORDS[name], [], [], []
        if data is None and protocol.file not in (*FILES, "Theoph.csv"):
            raise SystemExit(f"Give --data a folder with {protocol.file}: see docs/records.md.")
        path = fetch(protocol.file, data)
        for seed in range(seeds):
            began, outcome = time.process_time(), protocol.ours(path, seed)
            scores.append(rmse(outcome.errors))
            held.append(np.mean(outcome.held))
            kept += outcome.kept
            seconds = time.process_time() - began
            click.echo(f"{name}, seed {seed}: {scores[-1]:.4g} in {seconds:.0f} s", err=True)
        cells = [
            f"{score:.3g}" for score in (rmse(protocol.scipy(path)), np.median(scores), max(scores))
        ]
        cells += [f"{sum(kept)} of {len(kept)}", f"{np.median(held):.0%}"]
        click.echo(
            f"| {name}, {protocol.unit} | {' | '.join(cells)} |".replace("nan%", "").replace(
                "nan", ""
            )
        )


if __name__ == "__main__":
    main()
