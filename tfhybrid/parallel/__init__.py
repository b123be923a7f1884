"""Independent tasks in local workers or on a Dask cluster."""
