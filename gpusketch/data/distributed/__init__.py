"""Computation on Dask arrays that are chunked by row. It is imported only for such input."""
