"""netCDF, xarray and NumPy data."""
