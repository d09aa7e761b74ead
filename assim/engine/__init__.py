"""Where members live: in this process, or on Dask workers."""
