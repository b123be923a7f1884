"""What a method is given: the command, its settings, its data and its model."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from tfhybrid.errors import InputError
from tfhybrid.problem.data import Data
from tfhybrid.problem.models import Model, open_model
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
        return open_model(self.settings, self.data.observations)

    @functools.cached_property
    def members(self) -> int:
        """The number of independent repetitions."""
        held, source = self.data.observations.values.shape[0], self.data.observations.source
        if 1 < held < (self.settings.members or held):
            raise InputError(f"{source} holds {held} members. Ask for no more with --members.")
        return self.settings.members or held
