"""What a benchmark row is: a job, its input, its peers, and the quality that all must reach."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

Figures = dict[str, float]
Setting = Mapping[str, Any]


class Limit(NamedTuple):
    """A bound on one of a row's figures."""

    figure: str
    sign: str
    """Either "<=" or ">="."""
    bound: float

    def holds(self, figures: Figures) -> bool:
        """Return whether the figure is within the bound. A NaN is not."""
        value = figures[self.figure]
        return value <= self.bound if self.sign == "<=" else value >= self.bound


def at_most(figure: str, bound: float) -> Limit:
    return Limit(figure, "<=", bound)


def at_least(figure: str, bound: float) -> Limit:
    return Limit(figure, ">=", bound)


def ladder(option: str, values: Sequence[Any], **fixed: Any) -> list[Setting]:
    """Return one setting for each value of an option."""
    return [{**fixed, option: value} for value in values]


@dataclass(frozen=True)
class Peer:
    """Another library's way to do a row's job."""

    name: str
    prepare: Callable[[Any], Callable[..., Any]]
    """Takes the input and returns the job, whose keywords are a setting. Imports, compilation and
    conversion to the library's own format belong here, where they are not timed."""
    settings: Sequence[Setting] = ({},)
    """In order of rising cost. The cheapest that meets the quality is timed."""
    quality: Sequence[Limit] | None = None
    """Replaces the row's, for a peer that cannot be held to it. It must never be stricter."""
    on_gpu: bool = False


def unchanged(value: Any) -> Any:
    return value


def as_given(_: Any, figures: Figures, __: Figures) -> Figures:
    """Judge a job that measures its own figures."""
    return figures


@dataclass(frozen=True)
class Row:
    table: str
    job: str
    input: str
    load: Callable[[], Any]
    ours: Callable[[Any], Any]
    """Does the job with whichever gpusketch the process has, and returns what a peer would."""
    quality: Sequence[Limit]
    """A time counts only if these hold."""
    judge: Callable[[Any, Any, Figures], Figures] = as_given
    """Takes the input, a contender's answer and the reference's figures."""
    reference: Callable[[Any], Figures] | None = None
    """Gives figures that the judge compares with, such as scikit-learn's inertia. Never a time."""
    peers: Sequence[Peer] = ()
    targets: Sequence[Limit] = ()
    """What the project aims at, such as a floor on the "ratio" or a limit on the "seconds"."""
    routine: str | None = None
    """The README shows the best and the worst row of each routine."""
    place: Callable[[Any], Any] = unchanged
    """Moves the input to where the contenders expect it, such as a Dask cluster. Not timed."""
    summarize: Callable[[Any], Any] = unchanged
    """Shrinks an answer before it goes to the judge. Not timed."""
    timed: bool = True
    """If not, our job runs once, in a process of its own, and only its figures count."""
    private: bool = False
    """Whether our job uses private modules or new options, and so cannot run on the release."""
    slow: bool = False
    """Whether only `make bench-full` runs it."""

    def __post_init__(self) -> None:
        if not self.quality:
            raise ValueError(f"The row {self.name!r} has no quality condition.")

    @property
    def name(self) -> str:
        return f"{self.job} | {self.input}".replace("`", "")


def floor(ratio: float) -> list[Limit]:
    """Return the target that the fastest peer takes this many times as long as we do."""
    return [at_least("ratio", ratio)]


class Unavailable(Exception):
    """An input cannot be had on this machine, so its rows are skipped."""
