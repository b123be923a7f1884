"""What the public functions accept."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    import numpy as np
    import xarray as xr


class Table(Protocol):
    """A pandas `DataFrame` or `Series`. Without pandas' stubs those names would admit anything."""

    def to_numpy(self) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = (
    "PathLike | xr.DataArray | xr.Dataset | Table | np.ndarray | Sequence[Any] | Mapping[Any, Any]"
)
Deviations: TypeAlias = "float | PathLike | np.ndarray | Sequence[Any] | Table | xr.DataArray"


def as_model(model: Any) -> Any:
    """The model of a `Run`, and anything else as it is."""
    from tfhybrid.running.run import Run

    return model.model() if isinstance(model, Run) else model
