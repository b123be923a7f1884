"""Look for the terms that the physics of a measured record lacks, and test them.

python runs/real/formulas.py tanks [--data DIR] [--network none]
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
import models
import pandas as pd
import records
from sources import fetch

import tfhybrid
from tfhybrid.cli.tables import print_table
from tfhybrid.reporting.formula import tables


def _tanks(path: Path) -> tuple[Any, dict[str, Any]]:
    parts = zip(("estimation", "validation"), records.tank_tables(path), strict=True)
    table = pd.concat([part.assign(experiment=label) for label, part in parts], ignore_index=True)
    return table, {"model": models.Tanks, "horizon": 128, "test_experiments": "validation"}


def _building(path: Path) -> tuple[Any, dict[str, Any]]:
    settings = {"model": models.Building, "horizon": 120, "test_from": records.ORIGINS[-1]}
    return records.building_table(path), settings


def _river(path: Path) -> tuple[Any, dict[str, Any]]:
    settings = {"model": models.River, "horizon": 365, "test_from": records.RIVER_DAYS}
    return records.river_table(path), settings


def _nino(path: Path) -> tuple[Any, dict[str, Any]]:
    settings = {"season": 12, "horizon": records.NINO_LEAD, "test_from": records.NINO_MONTHS}
    return records.nino_table(path), {"model": models.Recharge, **settings}


def _theophylline(path: Path) -> tuple[Any, dict[str, Any]]:
    return path, {"model": models.Theophylline, "test_experiments": records.TEST_SUBJECTS}


RUNS = {one.__name__[1:]: one for one in (_tanks, _building, _river, _nino, _theophylline)}


@click.command(help=__doc__.splitlines()[0])
@click.argument("names", nargs=-1, required=True, type=click.Choice(list(RUNS)))
@click.option("--data", type=Path, help="A folder with the files, in place of a download.")
@click.option("--network", help="The runs' network, or none.")
def main(names: tuple[str, ...], data: Path | None, network: str | None) -> None:
    for name in names:
        table, settings = RUNS[name](fetch(records.RECORDS[name].file, data))
        run = tfhybrid.learn(table, network=network, progress=False, **settings)
        found = tfhybrid.explain(run, progress=False)
        click.echo(f"\n{name}: {found}")
        for part in (part for part in tables(found.summary) if part.rows):
            print_table(part.head, part.rows)


if __name__ == "__main__":
    main()
