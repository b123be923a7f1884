"""Users' files as they really have them: tables, netCDF and NumPy arrays.

Nothing here imports TensorFlow, so that a bad file is reported at once.
"""

from tfhybrid.reading.common.options import ReadOptions
from tfhybrid.reading.matrix import read_array
from tfhybrid.reading.read import read_series

__all__ = ["ReadOptions", "read_array", "read_series"]
