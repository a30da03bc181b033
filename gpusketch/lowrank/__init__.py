"""Orthonormalisation, subspace iteration and the SVDs built on them."""
