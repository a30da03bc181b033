"""Every benchmark row, by its name. Rows with the same `input` must load the same data."""

from . import (
    counts,
    dask,
    indexes,
    kmeans,
    links,
    memory,
    neighbours,
    pca,
    reading,
    small,
    spectral,
    svd,
)

_SUBJECTS = [
    *(svd, counts, pca, kmeans, spectral, neighbours),
    *(reading, small, dask, links, memory, indexes),
]
ROWS = {row.name: row for subject in _SUBJECTS for row in subject.rows()}
