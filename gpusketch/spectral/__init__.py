"""Spectral embedding and clustering, and their eigensolvers."""
