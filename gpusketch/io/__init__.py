"""Readers of data files and saved results, and a writer of tables."""
