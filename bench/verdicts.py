"""What a row's record says: its ratios, and every reason why it fails."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import Any

from .known_misses import KNOWN_MISSES
from .row import Figures, Limit

Record = dict[str, Any]
"""What the results file holds of a row, or of one contender in it."""

MOST_SLOWDOWN = 1.15


def seconds_of(contender: Record) -> float:
    return statistics.median(contender["times"])


def deciding_peers(peers: Sequence[Record]) -> list[Record]:
    """Return the peers that met the quality or, if none did, all that finished.

    A peer that falls short would need longer still, so its time can only understate our lead.
    """
    finished = [peer for peer in peers if "times" in peer]
    return [peer for peer in finished if peer["status"] == "met"] or finished


def fastest_peer(record: Record) -> Record | None:
    return min(deciding_peers(record["peers"]), key=seconds_of, default=None)


def figures_of(record: Record) -> Figures:
    """Return our figures, with our "seconds" and the fastest peer's time over them, the "ratio"."""
    figures = dict(record["ours"]["figures"])
    if record["ours"]["times"]:
        figures["seconds"] = seconds_of(record["ours"])
    if peer := fastest_peer(record):
        figures["ratio"] = seconds_of(peer) / figures["seconds"]
    return figures


def slowdown(record: Record) -> float:
    """Return the median over the rounds of our time over the release's, or 1 without a release."""
    if "release" not in record:
        return 1.0
    pairs = zip(record["ours"]["times"], record["release"]["times"], strict=True)
    return statistics.median(ours / theirs for ours, theirs in pairs)


def broken(limits: list[Any], figures: Figures) -> list[str]:
    """Return a phrase for each limit that does not hold."""
    return [
        f"{limit.figure} is {figures[limit.figure]:.4g}, and not {limit.sign} {limit.bound:g}"
        for limit in map(Limit._make, limits)
        if not limit.holds(figures)
    ]


def missed_targets(record: Record) -> list[str]:
    figures = figures_of(record)
    # A floor applies only where some peer ran. On a GPU none may be installed.
    return broken([t for t in record["targets"] if t[0] != "ratio" or "ratio" in figures], figures)


def failures(name: str, record: Record) -> list[str]:
    """Return every reason why the row fails the run."""
    if "error" in record:
        return [record["error"]]
    found = [f"quality: {text}" for text in broken(record["quality"], figures_of(record))]
    found += [f"unfair: {text}" for text in record["unfair"]]
    slower = slowdown(record) > MOST_SLOWDOWN
    # A release that misses the row's quality was faster only by doing less.
    if slower and not broken(record["quality"], record["release"]["figures"]):
        found.append(f"slower: it takes {slowdown(record):.2f} times as long as the release")
    ran = [peer for peer in record["peers"] if peer["status"] != "missing"]
    if ran and not fastest_peer(record):
        found.append("no peer finished")
    if name not in KNOWN_MISSES:
        found += [f"target: {text}" for text in missed_targets(record)]
    return found
