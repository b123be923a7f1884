"""TensorBoard logs, written without TensorFlow.

TensorFlow's writer and TensorBoard's each take longer to log a window than 4D-Var takes to analyse
it (docs/architecture.md). TensorFlow's also reports a full disk from another thread.
"""

from __future__ import annotations

import contextlib
import math
import struct
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2

from tfhybrid.storage.atomic import replacing

HISTOGRAM_BINS = 30
_PREFIX = "events.out.tfevents."
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Board:
    """One TensorBoard run. A failed write raises `OSError`.

    Args:
        folder: Where the events go.
        first_step: The step at which this session takes over. Earlier sessions' events at or after
            it are removed, so that a resumed run shows each step once.
    """

    def __init__(self, folder: str | Path, first_step: int = 0) -> None:
        self.folder, self._last_step = Path(folder), int(first_step)
        self.folder.mkdir(parents=True, exist_ok=True)
        earlier = sorted(self.folder.glob(f"{_PREFIX}*.tfhybrid"))
        for path in earlier:
            _purge(path, first_step)
        # TensorBoard reads files in the order of their names, whatever the clock has done.
        stamp = max([int(time.time()), *(int(path.name.split(".")[3]) + 1 for path in earlier)])
        self._file = (self.folder / f"{_PREFIX}{stamp:010d}.tfhybrid").open("xb")
        self._write(Event(wall_time=time.time(), file_version="brain.Event:2"))
        # This tells a TensorBoard that is already running to forget the same steps.
        start = self._event(first_step)
        start.session_log.status = SessionLog.START
        self._write(start)
        self.flush()

    def scalars(self, steps: Any, values: Mapping[str, Any]) -> None:
        """Log a series per tag, each as long as `steps`. Values that are not finite are skipped."""
        steps = np.atleast_1d(steps)
        columns = [
            (tag, np.broadcast_to(np.asarray(series, float), steps.shape).tolist())
            for tag, series in values.items()
        ]
        for row, step in enumerate(steps.tolist()):
            event = self._event(step)
            add = event.summary.value.add
            for tag, column in columns:
                if abs(column[row]) <= _FLOAT32_MAX:
                    add(tag=tag, simple_value=column[row])
            if event.summary.value:
                self._write(event)

    def histogram(self, tag: str, values: Any, step: int) -> None:
        """Log the distribution of the finite `values`."""
        values = np.asarray(values, float).ravel()
        values = values[np.abs(values) <= _FLOAT32_MAX]
        if not values.size:
            return
        edges = np.unique(np.linspace(values.min(), values.max(), HISTOGRAM_BINS + 1)[1:])
        event = self._event(step)
        histogram = event.summary.value.add(tag=tag).histo
        histogram.min, histogram.max, histogram.num = values.min(), values.max(), values.size
        histogram.sum, histogram.sum_squares = values.sum(), values @ values
        histogram.bucket_limit.extend(edges.tolist())
        counts = np.bincount(np.searchsorted(edges, values), minlength=edges.size)
        histogram.bucket.extend(counts.tolist())
        self._write(event)

    def image(self, tag: str, png: bytes, step: int) -> None:
        """Log a picture."""
        event = self._event(step)
        image = event.summary.value.add(tag=tag).image
        image.encoded_image_string, image.colorspace = png, 4
        image.width, image.height = struct.unpack(">II", png[16:24])
        self._write(event)

    def hparams(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Enter the run in the HParams table. The metrics are logged at the latest step."""
        start = plugin_data_pb2.SessionStartInfo(start_time_secs=time.time())
        for name, value in settings.items():
            value = value.item() if isinstance(value, np.generic) else value
            if isinstance(value, bool):
                start.hparams[name].bool_value = value
            elif isinstance(value, int | float) and math.isfinite(value):
                start.hparams[name].number_value = value
            else:
                start.hparams[name].string_value = str(value)
        end = plugin_data_pb2.SessionEndInfo(status=api_pb2.STATUS_SUCCESS)
        event = self._event(self._last_step)
        for tag, content in (
            (metadata.SESSION_START_INFO_TAG, {"session_start_info": start}),
            (metadata.SESSION_END_INFO_TAG, {"session_end_info": end}),
        ):
            about = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**content))
            event.summary.value.add(tag=tag, metadata=about, tensor=metadata.NULL_TENSOR)
        self._write(event)
        self.scalars(self._last_step, metrics)

    def flush(self) -> None:
        """Let TensorBoard see everything logged so far."""
        self._file.flush()

    def close(self) -> None:
        """Flush, and release the file even if that fails."""
        self._file.close()

    def __enter__(self) -> Board:
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        with contextlib.suppress(OSError) if kind else contextlib.nullcontext():
            self.close()

    def _event(self, step: int) -> Any:
        self._last_step = max(self._last_step, int(step))
        return Event(wall_time=time.time(), step=int(step))

    def _write(self, event: Any) -> None:
        self._file.write(_record(event.SerializeToString()))


def _checksum(data: bytes) -> bytes:
    crc = google_crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def _record(data: bytes) -> bytes:
    """The TFRecord framing: the length and the data, each followed by its masked CRC-32C."""
    length = struct.pack("<Q", len(data))
    return length + _checksum(length) + data + _checksum(data)


def _sound_records(path: Path) -> Iterator[bytes]:
    """A file's records, up to the first that a crash has torn."""
    with path.open("rb") as file:
        while (head := file.read(12)) and head[8:] == _checksum(head[:8]):
            data = file.read(struct.unpack("<Q", head[:8])[0])
            if file.read(4) != _checksum(data):
                return
            yield data


def _purge(path: Path, first_step: int) -> None:
    def kept() -> Iterator[bytes]:
        for data in _sound_records(path):
            event = Event.FromString(data)
            if event.step < first_step or not event.HasField("summary"):
                yield data

    if sum(len(data) + 16 for data in kept()) < path.stat().st_size:
        with replacing(path) as temporary, temporary.open("wb") as file:
            file.writelines(map(_record, kept()))
