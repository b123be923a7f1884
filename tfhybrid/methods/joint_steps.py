"""The joint method's step: chosen on the first guess, tried in a pilot fit, checked at the end."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from tfhybrid.dynamics.physics import Physics
from tfhybrid.methods.joint_member import JointMember
from tfhybrid.problem import steps
from tfhybrid.problem.step_choice import Errors, Stretch, step_error

if TYPE_CHECKING:
    from tfhybrid.hybrid.models import Hybrid
    from tfhybrid.learning.joint.record import Record
    from tfhybrid.problem.whole_record import WholeRecord

# A pilot fit whose steps err by more than this share of the noise gets new ones, a few times over.
PILOT_SHARE, PILOTS = 0.1, 3
# A variable that is not observed counts as having this relative error.
HIDDEN_ERROR = 0.01


def choose_steps(
    problem: WholeRecord, reopen: Callable[[dict[str, Any]], WholeRecord]
) -> tuple[dict[str, Any], str]:
    """The settings for the steps that a record needs, and a remark that tells of them.

    Calibration may move a rate by a large factor, so the steps are tried on calibrated physics.

    Args:
        reopen: Gives the same problem with some other settings.
    """
    member, scheme, before = JointMember(problem, 0), problem.settings.scheme, problem.physics
    errors = Errors(_by_site(member.record, problem.noise(member.record)), HIDDEN_ERROR)
    plain = member.model.variant(network=None)
    physics = steps.chosen_step(plain, _first_stretches(member), errors, scheme)
    for _ in range(PILOTS if plain.estimate else 0):
        member = JointMember(reopen(steps.step_settings(physics)), 0)
        fitted, stretches, errors = _pilot_fit(member)
        if step_error(fitted, stretches, errors) <= PILOT_SHARE:
            break
        own = dataclasses.replace(fitted.physics, scheme=before.scheme, substeps=before.substeps)
        physics = steps.chosen_step(fitted.variant(physics=own), stretches, errors, scheme)
    return steps.step_settings(physics), steps.describe_step(physics, before)


def check_steps(
    member: JointMember, model: Hybrid, states: np.ndarray, noise: np.ndarray
) -> tuple[dict[str, float], list[str]]:
    """The `step_error` of the fitted model along its trajectory [N, m], and any warning of it."""
    if not member.problem.states_no_step:
        return {}, []
    along = _along(member.record, states, noise, model.physics)
    error, notes = steps.step_warnings(model, *along)
    return {"step_error": error}, notes


def _by_site(record: Record, values: np.ndarray) -> np.ndarray:
    """Values [..., q] of the observed quantities as states [..., n], with NaN where hidden."""
    size, sites = record.doses.shape[1], np.array(record.sites)
    states = np.full((*values.shape[:-1], size), np.nan)
    states[..., sites[sites < size]] = values[..., sites < size]
    return states


def _stretch(record: Record, nodes: np.ndarray, states: np.ndarray) -> Stretch:
    return Stretch(record.times[nodes], states, record.series[nodes], record.doses[nodes])


def _first_stretches(member: JointMember) -> list[Stretch]:
    """The beginnings of some chains, each reset to whatever is observed."""
    record, physics, given = member.record, member.problem.physics, member.problem.first_state
    seen, most = _by_site(record, record.values), steps.trial_times(physics.size)
    firsts, stretches = np.flatnonzero(record.begins & record.links), []
    for first in firsts[:: -(-len(record) // most)]:
        nodes = np.arange(first, record.last_of_chain[first] + 1)[:most]
        states = seen[nodes]
        named = dict(zip(member.model.predictors.names, record.series[first], strict=True))
        start = physics.initial_state(np.random.default_rng(0), named) if given is None else given
        if start is None:
            earliest = states[np.isnan(states).argmin(0), np.arange(physics.size)]
            inside = physics.within_bounds(np.outer([-1.0, 1.0], np.ones(physics.size))).mean(0)
            start = np.where(np.isnan(earliest), inside, earliest)
        states[0] = np.where(np.isnan(states[0]), start, states[0])
        stretches.append(_stretch(record, nodes, states))
    return stretches


def _along(
    record: Record, states: np.ndarray, noise: np.ndarray, physics: Physics
) -> tuple[list[Stretch], Errors]:
    """Intervals from all along a fitted trajectory [N, m], and the errors to hold them to."""
    states, linked = states[:, : physics.size], np.flatnonzero(record.links)
    chosen = linked[:: -(-len(linked) // steps.trial_times(physics.size))]
    stretches = [_stretch(record, np.r_[at, at + 1], states[at : at + 2]) for at in chosen]
    errors = _by_site(record, noise)
    hidden = HIDDEN_ERROR * np.abs(states).max(0)
    return stretches, Errors(np.where(np.isnan(errors), hidden, errors))


def _pilot_fit(member: JointMember) -> tuple[Hybrid, list[Stretch], Errors]:
    """The physics roughly calibrated, and what `_along` gives for its trajectory."""
    problem, record, model = member.problem, member.record, member.model
    fitter, fits = member.survey()
    fit = fits[len(fits) // 2]
    values = fitter.propagator.parameters.values(fit.weights)
    physics = problem.physics.with_parameters(dict(zip(model.estimate, values, strict=True)))
    fitted = model.variant(network=None, physics=physics)
    return fitted, *_along(record, fit.states, fitter.noise, physics)
