"""Sketches of a matrix: sparsification, sampling and random projection."""
