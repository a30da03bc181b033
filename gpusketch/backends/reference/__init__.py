"""The `numpy` back end: each primitive in plain NumPy and SciPy. See protocol.py for meanings."""

from __future__ import annotations

from .linear import NumpyLinear
from .points import NumpyPoints
from .sketches import NumpySketches


class NumpyBackend(NumpyLinear, NumpySketches, NumpyPoints):
    pass
