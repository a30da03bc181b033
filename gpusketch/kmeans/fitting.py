"""What the steps of one k-means fit share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from ..backends.structures import Array
from ..core.seeds import Streams
from ..data.points import PerPoint, Points
from .lloyd import Fit, Stop, lloyd
from .plan import KMeansPlan
from .sampling import uniform_sample

GivenCentres = Callable[[Points], Array]
"""A function that returns all starts' initial centres, in the coordinates of these points."""


@dataclass
class Fitting:
    plan: KMeansPlan
    streams: Streams
    given: GivenCentres | None = None
    """The caller's initial centres, if they are not to be seeded here."""
    low_signal: bool = False
    """Whether the clusters have proved faint. Subspaces are then found more carefully."""
    subspace_failed: bool = False
    """Whether a subspace has held too little of the scatter. More points would not change that."""
    used: set[str] = field(default_factory=set)
    """Which of "sample" and "svd" the search has used."""
    longest_run: int = 0
    """The most steps that any run of Lloyd's iteration has taken for its best start."""
    total_steps: int = 0

    @property
    def grows_centres(self) -> bool:
        """Whether the centres are too many for k-means++, and are grown by splitting."""
        return self.given is None and self.plan.k > self.plan.most_seeds

    def lloyd(self, points: Points, centres: Array, stop: Stop, labels: PerPoint = None) -> Fit:
        """Run Lloyd's iteration, and count its steps."""
        fit = lloyd(points, centres, stop, labels)
        self.count_run(fit.n_iter)
        return fit

    def count_run(self, steps: int) -> None:
        self.longest_run = max(self.longest_run, steps)
        self.total_steps += steps

    def sample(self, points: Points, size: float) -> Points:
        """Return a new uniform sample, or `points` itself if sampling would not pay."""
        return uniform_sample(points, size, self.streams.host_generator())
