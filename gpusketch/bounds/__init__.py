"""The papers' guarantees as functions. They are worst cases: measured errors are far smaller."""

from .projection import clustered_error, iterations_needed, range_finder_error
from .sampling import entries_kept, sampled_excess, sampled_gram_error, samples_needed

__all__ = [
    "clustered_error",
    "entries_kept",
    "iterations_needed",
    "range_finder_error",
    "sampled_excess",
    "sampled_gram_error",
    "samples_needed",
]
