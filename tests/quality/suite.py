"""Every routine's families."""

from . import clustered, kmeans, spectral, svd

FAMILIES = [family for part in (kmeans, svd, spectral, clustered) for family in part.families()]
