"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib; install gpusketch with the extra [plot].") from error

from .accuracy import error_against_memory, spectrum
from .clusters import block_structure, embedding

__all__ = ["block_structure", "embedding", "error_against_memory", "spectrum"]
