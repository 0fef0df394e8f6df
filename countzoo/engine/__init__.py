"""Running units: blocks, threads, Dask, checkpoints, arrays on disk and the cache of programs."""
