"""What a member's work came to, as scoring receives it."""

from __future__ import annotations

from typing import NamedTuple

from tfhybrid.assimilation.priors import Background
from tfhybrid.learning.offline import TrainingState
from tfhybrid.learning.posterior import Posterior
from tfhybrid.storage.checkpoints import RecordFile


class Outcome(NamedTuple):
    """A member's records and status after its cycle. Its model holds the final weights.

    `background` is what the last window left, which holds at that window's last time.
    """

    records: RecordFile
    status: str = "ok"
    message: str = ""
    posterior: Posterior | None = None
    training: TrainingState | None = None
    held_out_from: float | None = None
    diverged_in: int | None = None
    background: Background | None = None
