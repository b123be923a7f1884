"""One model from many experiments, with doses, a covariate and a parameter that differs."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from measured import KA, KE, TRIAL_FLAGS, concentration, trial

import tfhybrid
from tfhybrid.errors import HybridWarning, InputError

TABLE, RATES = trial()
SETTINGS = TRIAL_FLAGS | {"network": "none", "vary": "ke", "test_experiments": "011,012"}


@pytest.fixture(scope="module")
def run():
    return tfhybrid.learn(TABLE, **SETTINGS)


def test_shared_and_own_parameters_are_recovered(run):
    ka, ke = (run.summary["parameters"][name] for name in ("ka", "ke"))
    trained = {label: rate for label, rate in RATES.items() if label < "011"}
    assert abs(ka["value"] - KA) < 3 * ka["std"] < 0.1
    assert list(ke["experiments"]) == list(trained)
    for label, own in ke["experiments"].items():
        assert abs(own["value"] - trained[label]) < 3.5 * own["std"] < 0.02
    logarithms = np.log(list(trained.values()))
    assert ke["value"] == pytest.approx(np.exp(logarithms.mean()), rel=0.03)
    assert ke["spread"] / ke["value"] == pytest.approx(logarithms.std(ddof=1), rel=0.1)
    assert run.summary["obs_std"]["conc"] == pytest.approx(0.1, rel=0.25)


def test_with_no_network_the_pooled_fit_is_least_squares():
    table = trial(1, spread=0)[0]
    found = tfhybrid.learn(table, network="none", **TRIAL_FLAGS).model().parameters
    rows = table[table["EVID"] == 0]
    best = scipy.optimize.least_squares(
        lambda k: concentration(rows["TIME"], rows["weight"], *k) - rows["DV"], [KE, KA]
    )
    np.testing.assert_allclose([found["ke"], found["ka"]], best.x, rtol=2e-3)


def test_the_order_of_rows_and_of_experiments_changes_nothing(run):
    other = tfhybrid.learn(TABLE.sample(frac=1, random_state=0), **SETTINGS)
    for key in ("parameters", "baselines", "evidence"):
        assert other.summary[key] == run.summary[key]


def test_a_new_experiment_starts_from_the_shared_value_and_adapts(run):
    new = TABLE[TABLE["ID"] >= "011"]
    weights = new.groupby("ID")["weight"].first()
    blind, informed = (
        tfhybrid.forecast(new, model=run, after=after, progress=False).to_dataframe()
        for after in (-1, 7)
    )
    for label, weight in weights.items():
        rows = blind[blind["experiment"] == label]
        shared = concentration(rows["time"], weight, **run.model().parameters)
        np.testing.assert_allclose(rows["conc"], shared, atol=1e-3)
        rows = informed[informed["experiment"] == label]
        np.testing.assert_allclose(
            rows["conc"], concentration(rows["time"], weight, RATES[label]), atol=0.3
        )
    widths = [(t["conc_high"] - t["conc_low"])[t["time"] > 7].mean() for t in (blind, informed)]
    assert widths[1] < widths[0] / 2


def test_labels_stay_text_and_odd_experiments_are_named(tmp_path):
    table = trial(2, spread=0)[0].replace({"ID": {"001": "=A1", "002": "<b>"}})
    table.loc[(table["ID"] == "=A1") & (table["EVID"] == 0), "DV"] *= 3
    table = table[(table["ID"] != "003") | (table["EVID"] == 1)]
    table.to_csv(tmp_path / "trial.csv", index=False)
    with pytest.warns(HybridWarning) as caught:
        run = tfhybrid.learn(
            tmp_path / "trial.csv", network="none", out=tmp_path / "run", **TRIAL_FLAGS
        )
    said = " ".join(str(one.message) for one in caught)
    assert "'003' has no observations" in said and "misses experiment '=A1'" in said
    page = (run.path / "report.html").read_text()
    assert page.index("in experiment =A1") < page.index("in experiment &lt;b&gt;")
    assert "007" in run.analysis["experiment"].values
    tfhybrid.forecast(table, model=run, after=10, out=tmp_path / "a.csv", progress=False)
    written = pd.read_csv(tmp_path / "a.csv", dtype={"experiment": str})
    assert list(written)[:3] == ["time", "experiment", "gut"]
    assert {"'=A1", "007"} <= set(written["experiment"])


@pytest.mark.parametrize(
    ("table", "settings", "words"),
    [
        (TABLE, {"test_experiments": "11"}, "Did you mean '011'"),
        (TABLE, {"dose": {"stomach": "AMT"}}, "stomach, which is not a variable"),
        (
            TABLE.assign(weight=TABLE["weight"].mask(TABLE["ID"] == "004")),
            {},
            "'004'.* has no values",
        ),
        (TABLE, {"method": "adaptive", "vary": (), "test_experiments": ()}, "method='joint'"),
    ],
)
def test_bad_input_is_named(table, settings, words):
    with pytest.raises(InputError, match=words):
        tfhybrid.learn(table, **SETTINGS | settings)
