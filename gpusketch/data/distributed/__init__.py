"""Row-chunked Dask arrays. Imported only when one is passed in."""
