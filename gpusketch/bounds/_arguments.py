"""Checks of the arguments that several bounds take."""

from __future__ import annotations

from ..core.options import check_choice, check_real


def failure_probability(confidence: float) -> float:
    """Return 1 - confidence, or raise if `confidence` is not in [0, 1)."""
    if check_real("confidence", confidence, 0, 1) == 1:
        raise ValueError("confidence must be below 1.")
    return 1 - confidence


def is_frobenius(norm: str) -> bool:
    """Return True for "fro" and False for "spectral", and raise for anything else."""
    return check_choice("norm", norm, ["fro", "spectral"]) == "fro"
