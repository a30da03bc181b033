"""The algorithms of k-means."""
