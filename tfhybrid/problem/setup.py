"""What a method is given: the command, its settings, its data and its model."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from tfhybrid.dynamics.physics import Physics
from tfhybrid.errors import InputError
from tfhybrid.problem.columns import match_observed
from tfhybrid.problem.data import Data
from tfhybrid.problem.layout import Match
from tfhybrid.problem.models import Model, named_physics, open_model
from tfhybrid.problem.steps import needs_step
from tfhybrid.series import Series
from tfhybrid.settings import Settings

if TYPE_CHECKING:
    from tfhybrid.methods.base import Method


class Setup:
    """What all the members of a run share. A method may add to it in a subclass.

    Attributes:
        command: "learn" or "assimilate".
        method: The method, once it has been chosen.
        remarks: What the method chose for the user while it prepared, to be told to them.
    """

    method: Method

    def __init__(self, settings: Settings, data: Data, command: str = "assimilate") -> None:
        self.settings, self.data, self.command = settings, data, command
        self.remarks: list[str] = []

    @functools.cached_property
    def model(self) -> Model:
        """The physics, and the trained hybrid that it came in. Opening it loads TensorFlow."""
        return open_model(self.settings.sources, self.data.observations)

    @property
    def physics(self) -> Physics:
        return self.model.physics

    @property
    def states_no_step(self) -> bool:
        """Whether the step is ours or that of --dt, and not one that the model's author states."""
        own = named_physics(self.settings.sources) if self.model.trained is None else None
        return own is not None and needs_step(own)

    def match_columns(self, series: Series) -> Match:
        """Which columns of a series are observations of the model, and of what."""
        return match_observed(series, self.physics, bool(self.settings.column))

    @functools.cached_property
    def members(self) -> int:
        """The number of independent repetitions."""
        held, source = self.data.observations.values.shape[0], self.data.observations.source
        if 1 < held < (self.settings.members or held):
            raise InputError(f"{source} holds {held} members. Ask for no more with --members.")
        return self.settings.members or held
