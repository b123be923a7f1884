"""Each record's protocol: what is learned from, and what is then forecast and scored."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import models
import numpy as np
import pandas as pd
import scipy.integrate
import scipy.optimize
import xarray as xr
from calibration import calibrate, simulate

import tfhybrid


class Outcome(NamedTuple):
    """The test errors, where the 90% range held, and whether each fit kept a network."""

    errors: np.ndarray
    held: np.ndarray
    kept: list[bool]


class Protocol(NamedTuple):
    """`ours` takes the file and a seed. `scipy` takes the file, and gives the errors."""

    file: str
    unit: str
    ours: Callable[[Path, int], Outcome]
    scipy: Callable[[Path], np.ndarray]


def _simulated(train: Any, test: pd.DataFrame, after: float, name: str, **settings: Any) -> Outcome:
    run = tfhybrid.learn(train, progress=False, **settings)
    found = tfhybrid.forecast(test, model=run, after=after, progress=False)
    due = test[name].to_numpy()[test["time"] > after]
    held = (found[f"{name}_low"].values <= due) & (due <= found[f"{name}_high"].values)
    return Outcome(found[name].values - due, held, [run.summary["choices"]["network_kept"]])


def _output_error(physics: Any, table: pd.DataFrame, name: str) -> Callable[..., np.ndarray]:
    """Simulation less observation, as a function of the parameters and the start."""
    times, inputs = table["time"].to_numpy(), table[list(physics.inputs)].to_numpy()
    column, due = physics.variables.index(name), table[name].to_numpy()
    return lambda values, start: simulate(physics, values, start, times, inputs)[:, column] - due


def tank_tables(path: Path) -> list[pd.DataFrame]:
    """The estimation and the validation record, at 4 s."""
    table = pd.read_csv(path)
    columns = ({"pump": table[f"u{part}"], "level": table[f"y{part}"]} for part in ("Est", "Val"))
    return [pd.DataFrame({"time": 4.0 * table.index, **own}) for own in columns]


def _tanks(path: Path, seed: int) -> Outcome:
    """The first 50 levels of the validation record set the state, and the rest is simulated."""
    return _simulated(
        *tank_tables(path), 4 * 49, "level", model=models.Tanks, horizon=128, seed=seed
    )


def _tanks_scipy(path: Path) -> np.ndarray:
    (train, test), physics = tank_tables(path), models.Tanks()
    values, start = calibrate(physics, _output_error(physics, train, "level"), physics.initial)
    opening = _output_error(physics, test[:50], "level")
    start = scipy.optimize.least_squares(lambda start: opening(values, start), start).x
    return _output_error(physics, test, "level")(values, start)[50:]


ORIGINS = (312, 432, 552, 672)


def building_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    return table[["Ph", "Ta", "Ti"]].assign(time=1.0 * table.index)


def _building(path: Path, seed: int) -> Outcome:
    """Four fits, each followed by a simulation of the next 120 hours."""
    table, settings = building_table(path), {"model": models.Building, "horizon": 120, "seed": seed}
    parts = [_simulated(table[:n], table[: n + 120], n - 1, "Ti", **settings) for n in ORIGINS]
    errors, held, kept = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Outcome(errors, held, list(kept))


def _building_scipy(path: Path) -> np.ndarray:
    """Each simulation starts from the last measured Ti, and from the fit's own Te."""
    table, physics, errors = building_table(path), models.Building(), []
    for n in ORIGINS:
        train = table[:n]
        values, start = calibrate(physics, _output_error(physics, train, "Ti"), physics.initial)
        inputs = train[list(physics.inputs)].to_numpy()
        envelope = simulate(physics, values, start, train["time"].to_numpy(), inputs)[-1, 1]
        ahead = _output_error(physics, table[n - 1 : n + 120], "Ti")
        errors.append(ahead(values, [table["Ti"][n - 1], envelope])[1:])
    return np.concatenate(errors)


RIVER_DAYS = 1096  # To the end of 2014.


def river_table(path: Path) -> pd.DataFrame:
    """A row's rain fell in the day before it, so the inputs move up by a row."""
    table = pd.read_csv(path, sep=";")
    rain, evaporation = table.iloc[:, 1:3].shift(-1).ffill().to_numpy().T
    columns = {"rain": rain, "evaporation": evaporation, "flow": table.iloc[:, 3]}
    return pd.DataFrame({"time": 1.0 * table.index, **columns})


def _river(path: Path, seed: int) -> Outcome:
    """One simulation of 2015 and 2016."""
    table, settings = river_table(path), {"model": models.River, "horizon": 365, "seed": seed}
    return _simulated(table[:RIVER_DAYS], table, RIVER_DAYS - 1, "flow", **settings)


def _river_scipy(path: Path) -> np.ndarray:
    """The first year has no flows, and lets the start be forgotten."""
    table, physics = river_table(path), models.River()
    misfits = _output_error(physics, table[:RIVER_DAYS], "flow")
    values, _ = calibrate(physics, lambda values, _: misfits(values, physics.initial))
    return _output_error(physics, table, "flow")(values, physics.initial)[RIVER_DAYS:]


NINO_MONTHS, NINO_LEAD = 312, 6  # 1979 to 2004.


def nino_table(path: Path) -> pd.DataFrame:
    data = xr.load_dataset(path, decode_times=False)
    columns = {name: data[name].values.astype(float) for name in models.Recharge.variables}
    return pd.DataFrame({"time": np.arange(data.sizes["time"], dtype=float), **columns})


def _nino(path: Path, seed: int) -> Outcome:
    """Six-month forecasts from the observed state of each later month."""
    table = nino_table(path)
    settings: Any = {"season": 12, "horizon": NINO_LEAD, "test_from": NINO_MONTHS, "seed": seed}
    run = tfhybrid.learn(table, model=models.Recharge, progress=False, **settings)
    states, times = (
        table[NINO_MONTHS:-NINO_LEAD].to_numpy()[:, part] for part in (slice(1, None), 0)
    )
    ahead = run.model().forecast(states, NINO_LEAD, times)[:, -1, 0]
    errors, summary = ahead - table["Nino34"].to_numpy()[NINO_MONTHS + NINO_LEAD :], run.summary
    return Outcome(
        errors, np.array([summary["scores"]["coverage_test"]]), [summary["choices"]["network_kept"]]
    )


def _nino_scipy(path: Path) -> np.ndarray:
    """Fitted one month ahead, since a simulation of decades says nothing of a noisy oscillator."""
    states, physics = nino_table(path).to_numpy()[:, 1:], models.Recharge()
    train = states[:NINO_MONTHS]

    def ahead(values: np.ndarray, starts: np.ndarray, months: int) -> np.ndarray:
        return simulate(physics, values, starts.T, np.array([0, months]), np.zeros((2, 0)))[-1].T

    values, _ = calibrate(
        physics, lambda v, _: (ahead(v, train[:-1], 1) - train[1:]) / train.std(0)
    )
    later = states[NINO_MONTHS:]
    return (ahead(values, later[:-NINO_LEAD], NINO_LEAD) - later[NINO_LEAD:])[:, 0]


TEST_SUBJECTS = (9, 10, 11, 12)


def _theophylline(path: Path, seed: int) -> Outcome:
    """The file as published. Subjects 9 to 12 are simulated from their doses alone."""
    settings: Any = {"test_experiments": TEST_SUBJECTS, "seed": seed}
    run = tfhybrid.learn(path, model=models.Theophylline, progress=False, **settings)
    table = pd.read_csv(path)
    test = table[table["Subject"].isin(TEST_SUBJECTS)]
    found = tfhybrid.forecast(test, model=run, after=-1, progress=False).to_dataframe()
    found = found.assign(subject=found["experiment"].astype(int)).sort_values(["subject", "time"])
    due = test.sort_values(["Subject", "Time"])["conc"].to_numpy()
    held = (found["conc_low"] <= due) & (due <= found["conc_high"])
    return Outcome(
        found["conc"].to_numpy() - due, held.to_numpy(), [run.summary["choices"]["network_kept"]]
    )


def _theophylline_scipy(path: Path) -> np.ndarray:
    table, physics = pd.read_csv(path), models.Theophylline()
    is_test = table["Subject"].isin(TEST_SUBJECTS)

    def misfits(values: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        (ka, ke, volume), time = values, rows["Time"].to_numpy()
        curve = ka / (volume * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))
        return rows["Dose"].to_numpy() * curve - rows["conc"].to_numpy()

    return misfits(
        calibrate(physics, lambda values, _: misfits(values, table[~is_test]))[0], table[is_test]
    )


def _missing_terms(name: str, share: float) -> Protocol:
    """Simulated data of Rackauckas et al. The errors are relative to the missing terms' RMS."""
    physics, times = models.LinearPrey(), np.arange(31) / 10

    def true_path() -> tuple[np.ndarray, np.ndarray]:
        def terms(state: np.ndarray) -> np.ndarray:
            return np.multiply.outer(state[..., 0] * state[..., 1], [-0.9, 0.8])

        def rate(_: float, state: np.ndarray) -> np.ndarray:
            return physics.tendency(state) + terms(state)

        start = [0.44249296, 4.6280594]
        path = scipy.integrate.solve_ivp(rate, (0, 3), start, t_eval=times, rtol=1e-10).y.T
        return path, terms(path)

    def ours(path: Path, seed: int) -> Outcome:
        table = pd.read_csv(path)
        std = share * table[["x", "y"]].mean().to_numpy()
        run = tfhybrid.learn(
            table, model=physics, method="joint", obs_std=std, seed=seed, progress=False
        )
        model, (states, missing) = run.model(), true_path()
        # A change of the parameters counts as part of the correction.
        added = np.transpose(physics.tendency(states.T, **model.parameters)) - np.transpose(
            physics.tendency(states.T)
        )
        added += 0 if model.network is None else model.correction(states)
        errors = 100 * (added - missing) / np.sqrt(np.mean(missing**2))
        return Outcome(errors, np.array([np.nan]), [model.network is not None])

    return Protocol(name, "%", ours, lambda _: np.array([np.nan]))


RECORDS = {
    "tanks": Protocol("dataBenchmark.csv", "V", _tanks, _tanks_scipy),
    "building": Protocol("demo_data.csv", "°C", _building, _building_scipy),
    "river": Protocol("hymod_input.csv", "l/s", _river, _river_scipy),
    "nino": Protocol("XRO_indices_oras5.nc", "K", _nino, _nino_scipy),
    "theophylline": Protocol("Theoph.csv", "mg/l", _theophylline, _theophylline_scipy),
    "terms-0.5": _missing_terms("ude-noise-0.005.csv", 0.005),
    "terms-5": _missing_terms("ude-noise-0.05.csv", 0.05),
}
