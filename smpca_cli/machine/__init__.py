"""Cores, memory, caches, threads and Dask."""
