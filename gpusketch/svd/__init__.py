"""The randomized and the sampled SVD, and the estimators that are built on them."""
