"""Cores, memory, caches and Dask."""
