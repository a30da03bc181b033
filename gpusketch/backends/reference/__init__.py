"""The `numpy` back end: each primitive of protocol.py in plain NumPy and SciPy."""

from __future__ import annotations

from .linear import NumpyLinear
from .links import NumpyLinks
from .points import NumpyPoints
from .sketches import NumpySketches


class NumpyBackend(NumpyLinear, NumpySketches, NumpyPoints, NumpyLinks):
    pass
