"""The readers, under the name that the released docs give them."""

from tfhybrid.reading import ReadOptions, read_array, read_series

__all__ = ["ReadOptions", "read_array", "read_series"]
