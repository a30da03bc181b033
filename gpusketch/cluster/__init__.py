"""k-means, affinities and spectral clustering."""
