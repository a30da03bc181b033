"""Validation and conversion of input, its sources, the job that runs on it, and saved results."""
