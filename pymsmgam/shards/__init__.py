"""Fitting and checking a model on data that lie in shards, here or on a Dask cluster."""
