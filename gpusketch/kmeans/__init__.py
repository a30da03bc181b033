"""k-means: Lloyd's iteration, the search around it, the estimator and the guarantees."""
