"""Many pairs and large scenes, in this process or on a Dask cluster."""
