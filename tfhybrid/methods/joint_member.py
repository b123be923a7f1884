"""One member of a joint run: its model, its record, and the search from one to the other."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from tfhybrid.backend import tf
from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.hybrid.models import Hybrid, Scaling
from tfhybrid.learning.joint import selection
from tfhybrid.learning.joint.averaging import averaged
from tfhybrid.learning.joint.correction import NetworkSearch
from tfhybrid.learning.joint.domain import confined
from tfhybrid.learning.joint.fitting import first_fit, network_scaling, untrained_weights
from tfhybrid.learning.joint.propagator import Propagator
from tfhybrid.learning.joint.selection import Candidate
from tfhybrid.learning.joint.uncertainty import likeliest_noise
from tfhybrid.learning.joint.validation import Validation
from tfhybrid.methods.journal import RunJournal
from tfhybrid.methods.trial import try_model
from tfhybrid.problem.first_model import new_model, trained_model
from tfhybrid.problem.forcing import scaled_predictors
from tfhybrid.problem.whole_record import WholeRecord
from tfhybrid.settings import NetworkSettings

AVERAGED = 4


class Search(NamedTuple):
    """What the search found.

    Attributes:
        models: "physics" as given; "calibrated", if it has parameters to fit; "hybrid", if a
            network was tried.
        calibrated: The physics fitted to the record, even if only its states could be.
        noise: [q], the observations' errors.
    """

    models: dict[str, Candidate]
    calibrated: Candidate
    keeps_network: bool
    validation: Validation
    noise: np.ndarray

    @property
    def chosen(self) -> Candidate:
        """The model that the run keeps."""
        return self.models["hybrid"] if self.keeps_network else self.calibrated


class JointMember:
    """Members differ in their network's seed, and in their observations if the file has several.

    Attributes:
        whole, is_training: All the data, and the nodes of `record`, which is what is learned from.
    """

    def __init__(self, problem: WholeRecord, index: int) -> None:
        self.problem, self.index, self.vary = problem, index, problem.settings.vary
        self.settings = problem.settings.only(NetworkSettings)
        self.seed, trained = problem.settings.seed + index, problem.model.trained
        self.was_trained = trained is not None and trained.network is not None
        names = (
            trained.predictors.names
            if trained and self.was_trained
            else tuple(problem.parts[0].signals)
        )
        if missing := [name for name in names if name not in problem.parts[0].signals]:
            raise InputError(f"The saved model reads {', '.join(missing)}. Give --predictors.")
        self.whole, self.is_training = problem.record(index, names)
        self.record = self.whole.select(self.is_training)
        self.horizon, self.model = problem.horizon(self.record), self._first_model()

    def _first_model(self) -> Hybrid:
        problem, physics, trained = self.problem, self.problem.physics, self.problem.model.trained
        settings, signals = self.settings.but(estimate=problem.estimate), problem.parts[0].signals
        if trained is not None and self.was_trained:
            inputs = {name: signals[name] for name in physics.inputs}
            model = trained_model(settings, physics, trained, inputs, problem.data.predictors)
        else:
            predictors = scaled_predictors(signals, self.record.series.T, settings.season)
            steps = max(1, round(self.record.spacing / physics.step_size))
            if not settings.correct and settings.network in ("mlp", "mlp-products"):
                settings = settings.but(correct=_worth_correcting(physics, self.record.times[0]))
            model = new_model(settings, physics, predictors, Scaling(), self.seed, steps)
        if len(problem.parts) > 1 and signals:  # No experiment's inputs are the model's own.
            model = model.variant(predictors=dataclasses.replace(model.predictors, table=None))
        return model

    def try_out(self) -> None:
        """Meet the faults of the user's model before anything is compiled."""
        physics, record = self.problem.physics, self.record
        named = dict(zip(self.model.predictors.names, record.series[0], strict=True))
        state = physics.initial_state(np.random.default_rng(0), named)
        state = state if self.problem.first_state is None else self.problem.first_state
        state = physics.within_bounds(np.ones(physics.size)) if state is None else state
        try_model(self.model, state, record.times[0], record.series[0])

    def survey(self) -> selection.Survey:
        """The physics alone, fitted with each memory in turn."""
        problem, record = self.problem, self.record
        propagator = Propagator(self.model.variant(network=None), record.sites, self.vary)
        fitter, fit = first_fit(propagator, record, problem.noise(record), problem.first_state)
        return selection.survey(fitter, record, fit, problem.labels, problem.noise_is_known)

    def search(self, journal: RunJournal) -> Search:
        """Calibrate the physics, and try the network."""
        problem, record, model = self.problem, self.record, self.model
        journal.say(f"Fitting the physics to {record.has_data.sum()} observed times.")
        surveyed = self.survey()
        validation = Validation(record, self.horizon, surveyed.fitter.starts.known)
        if not validation.folds:
            raise InputError(
                "No observation can be forecast from those before it. Give longer experiments, or "
                "let the model compute its `initial` state."
            )
        hidden = "experiments" if validation.by_experiment else "stretches"
        journal.say(f"Choosing by forecasts of up to {self.horizon} times, on hidden {hidden}.")
        calibrated = selection.calibrate(surveyed, validation, journal)
        models = {"physics": selection.as_given(surveyed, validation)}
        models |= {"calibrated": calibrated} if model.estimate else {}
        keeps = False
        if model.network is not None:
            models["hybrid"], keeps = self._hybrid(calibrated, validation, journal)
        found = Search(models, calibrated, keeps, validation, calibrated.fitter.noise)
        if problem.noise_is_known:
            return found
        return found._replace(
            noise=likeliest_noise(found.chosen.fitter, record, found.chosen.fit.weights)
        )

    def _hybrid(
        self, calibrated: Candidate, validation: Validation, journal: RunJournal
    ) -> tuple[Candidate, bool]:
        """The best hybrid, and whether it is worth keeping."""
        model, settings = self.model, self.settings
        if not self.was_trained and settings.scaling != "off":
            model = model.variant(
                scaling=network_scaling(calibrated.fitter, self.record, calibrated.fit.states)
            )
        propagator = Propagator(model, self.record.sites, self.vary)
        fitter = confined(calibrated.fitter.with_network(propagator), None)
        first, *others = (
            untrained_weights(model, AVERAGED * self.seed + i) for i in range(AVERAGED)
        )
        search = NetworkSearch(fitter, first, calibrated, validation, journal)
        hybrid, keeps = search.by_forecasts(self.horizon)
        # An estimate of the noise takes in some of the model's error, and proves nothing alone.
        if keeps or self.problem.noise_is_known:
            exact = search.by_likelihood(hybrid if keeps else calibrated, not settings.estimate)
            if exact is not None:
                return exact, True
        if keeps and settings.network == "mlp-products" and not self.was_trained:
            journal.say(f"Averaging the networks from {AVERAGED} random starts.")
            fits = [
                dataclasses.replace(search, untrained=one).whole_fit(hybrid.path)[1]
                for one in others
            ]
            hybrid = averaged(hybrid, [hybrid.fit, *fits])
        return hybrid, keeps


def _worth_correcting(physics: Physics, time: float) -> tuple[str, ...]:
    """The variables to correct, or none for all.

    An equation such as d position/dt = speed is a definition. A correction of it would only change
    what a hidden speed means.
    """
    if physics.periodic or physics.tendency is None or not physics.variables:
        return ()
    generator = np.random.default_rng(0)
    states = physics.within_bounds(generator.uniform(0.1, 0.9, (4, physics.size)))
    # Other parameters, lest one that happens to be 1 pass for a definition.
    named = {name: 1.01 * physics.parameters[name] + 1e-3 for name in physics.adjustable}
    named = {
        name: tf.constant(value, tf.float64)
        for name, value in (named | dict.fromkeys(physics.inputs, 0.7)).items()
    }
    try:
        rates = physics.rate(tf.constant(states), tf.constant(time), named).numpy()
    except InputError:  # These states may be outside the model's range.
        return ()
    equal = (rates[:, :, None] == states[:, None]).all(0) & ~np.eye(physics.size, dtype=bool)
    rest = tuple(name for name, row in zip(physics.variables, equal, strict=True) if not row.any())
    return rest if equal.any() else ()
