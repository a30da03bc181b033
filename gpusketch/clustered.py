"""The name under which released pickles look for the classes of `blockwise`."""

import sys

from .blockwise import approximation, factors, matrix

__path__: list[str] = []
for _module in (approximation, factors, matrix):
    sys.modules[_module.__name__.replace("blockwise", "clustered")] = _module
