"""Twin experiments run in memory, with the defaults that the commands use."""

import functools
from typing import NamedTuple

import numpy as np

import tfhybrid
from tfhybrid.assimilation.cycle import gather
from tfhybrid.evaluation.scores import pair_mse, rmse
from tfhybrid.learning.pairs import make_pairs
from tfhybrid.methods.choice import prepare
from tfhybrid.problem.member import Member
from tfhybrid.progress import Progress
from tfhybrid.settings import Settings


def simulate(model="two-scale-lorenz", obs_std=1, **settings):
    return tfhybrid.simulate(model=model, obs_std=obs_std, progress=False, **settings)


@functools.cache
def papers_test_pairs():
    """8192 pairs, as in the paper, from a truth that nothing learns from."""
    truth = simulate(times=8193, interval=0.3, seed=10_000)["truth"]
    return make_pairs(truth["time"].values, truth.values, 0.05)[0]


class Twin(NamedTuple):
    member: Member
    records: dict
    background: object
    truth: np.ndarray

    def errors(self, field="analysis"):
        table = self.member.problem.table
        rows = table.last if field == "analysis_end" else table.first
        return self.records[field] - self.truth[rows[: len(self.records[field])]]

    def rmse(self, field="analysis", windows=None):
        """Over the latter half of the first `windows`."""
        errors = self.errors(field)[:windows]
        return rmse(errors, 0 * errors)[len(errors) // 2 :].mean()

    def coverage(self, field):
        inside = np.abs(self.errors(field)) <= 1.6449 * self.records[f"{field}_std"]
        return inside[len(inside) // 2 :].mean()

    def relative_tmse(self, windows=0, pairs=None):
        pairs = papers_test_pairs() if pairs is None else pairs
        model, weights = self.member.model, self.records["weights"][windows - 1]
        return (
            pair_mse(model, pairs, weights).mean
            / pair_mse(tfhybrid.TendencyHybrid(model.physics), pairs).mean
        )


def run(data, command="learn", **settings):
    """Only the observations reach the method."""
    given = {"model": "lorenz96", "obs_std": 1.0, "observations": data["observations"], **settings}
    member = Member(prepare(command, Settings.of(given), Progress(False)))
    end = gather(member.cycle().run(member.first_background()))
    return Twin(member, end.records, end.background, data["truth"].values)
