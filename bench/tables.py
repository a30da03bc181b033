"""The results as Markdown. A page marks each place for them with a pair of comments."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from .machine import ROOT
from .results import Run
from .row import Limit
from .verdicts import (
    Record,
    failures,
    fastest_peer,
    figures_of,
    missed_targets,
    seconds_of,
    slowdown,
)

PAGES = [ROOT / "README.md", ROOT / "docs" / "benchmarks.md"]
_PLACE = re.compile(r"(<!-- results: (.+?) -->\n).*?(<!-- end of results -->)", re.DOTALL)
# What the README says of an input in place of its name.
_DESCRIPTIONS = {
    "actors": "actors by films, sparse, 89,000 x 100,000",
    "blobs": "generated clusters, 500,000 x 256",
    "cells": "simulated gene counts, sparse, 100,000 x 2,000",
    "condmat": "a graph of 21,000 co-authors",
    "dense": "generated, dense, 20,000 x 4,000",
    "facebook": "a graph of 22,000 pages",
    "large patches": "image patches, 100,000 x 768",
    "patches": "image patches, 200,000 x 192",
    "pixels": "colours, 273,000 x 3",
    "tdt2": "news articles, sparse, 9,400 x 37,000",
    "tokens": "word embeddings, 250,000 x 384",
    "usps": "images of digits, 9,300 x 256",
}
_SIGNS = {"<=": "≤", ">=": "≥"}


def with_tables(page: str, runs: list[Run]) -> str:
    """Return the page with every marked place filled.

    A table comes from the first run that has it. Any later run of it goes under "other machines".
    """
    homes = {record["table"]: run for run in reversed(runs) for record in run["rows"].values()}

    def filled(place: re.Match[str]) -> str:
        if place[2] == "headline":
            text = _headline(runs[0])
        elif place[2] == "machine":
            text = _machine(runs[0])
        elif place[2] == "other machines":
            others = (_other_machine(run, homes) for run in runs[1:])
            text = "\n\n".join(others) or "None is published at present."
        else:
            run = homes[place[2]]
            text = _section([row for row in run["rows"].values() if row["table"] == place[2]])
            text += "" if run is runs[0] else f"\n\nMeasured on {_cores(run)}."
        return f"{place[1]}{text}\n{place[3]}"

    return _PLACE.sub(filled, page)


def summary(name: str, record: Record) -> str:
    """Return a line that tells a row's outcome while the benchmarks run."""
    if "error" in record:
        return f"FAILED {name}: {record['error']}"
    figures, parts = figures_of(record), []
    if "seconds" in figures:
        parts.append(_duration(figures["seconds"]))
    if "release" in record:
        parts.append(f"{slowdown(record):.2f} of the release's time")
    if peer := fastest_peer(record):
        parts.append(f"ratio {_ratio(figures['ratio'])} against {_peer(peer)}")
    parts += [_limits(record["quality"], figures), *missed_targets(record)]
    parts += [f"no {peer['name']}" for peer in record["peers"] if peer["status"] == "missing"]
    return f"{'FAILED' if failures(name, record) else 'ok'} {name}: {'; '.join(parts)}"


def _headline(run: Run) -> str:
    """Each routine's best and worst row. Nobody picks them, so none can be left out."""
    by_routine = defaultdict(list)
    for record in run["rows"].values():
        if record["routine"]:
            by_routine[record["routine"]].append(record)
    lines = []
    for records in by_routine.values():
        records.sort(key=lambda record: figures_of(record)["ratio"])
        for record in [records[-1], records[0]][: len(records)]:
            figures, peer = figures_of(record), fastest_peer(record)
            times = map(_duration, (figures["seconds"], seconds_of(peer)))
            data = _DESCRIPTIONS.get(record["input"], record["input"])
            lines.append([record["job"], data, peer["name"], *times, _verdict(figures)])
    header = ["job", "input", "fastest peer", "our time", "its time", "we are"]
    return f"{_table(header, lines)}\n\nMeasured on {_cores(run)}."


def _verdict(figures: dict[str, float]) -> str:
    ratio = figures["ratio"]
    if 1 / 1.05 <= ratio <= 1.05:
        return "level"
    return f"{_ratio(ratio)}x faster" if ratio > 1 else f"{_ratio(1 / ratio)}x slower"


def _cores(run: Run) -> str:
    machine = run["machine"]
    how = "held to" if machine["held"] else "with"
    return f"{machine['threads']} cores of {machine['processor']}, {how} {machine['instructions']}"


def _machine(run: Run) -> str:
    dates = sorted({record["date"] for record in run["rows"].values()})
    pools = sorted((name, pool["kernel"]) for name, pool in run["pools"].items() if pool["kernel"])
    facts = {
        "processor": _cores(run),
        "measured": " and ".join(dates),
        "release": run["machine"]["release"],
        "versions": ", ".join(" ".join(item) for item in run["machine"]["versions"].items()),
        "BLAS kernels": ", ".join(f"{name}: {kernel}" for name, kernel in pools),
    }
    return _table(["", ""], list(facts.items()))


def _other_machine(run: Run, homes: dict[str, Run]) -> str:
    raced = [row for row in run["rows"].values() if row["peers"] and homes[row["table"]] is not run]
    return f"{_machine(run)}\n\n{_races(raced)}"


def _section(records: list[Record]) -> str:
    if any(record["peers"] for record in records):
        return _races(records)
    lines = []
    for record in records:
        figures = figures_of(record)
        limited = {limit[0] for limit in record["quality"] + record["targets"]}
        others = [f"{n} {_number(v)}" for n, v in figures.items() if n not in limited]
        measured = ", ".join([_limits(record["quality"], figures), *others])
        lines.append([record["job"], record["input"], measured, _targets(record)])
    return _table(["job", "input", "measured (limit)", "target"], lines)


def _races(records: list[Record]) -> str:
    lines = []
    for record in records:
        figures, peer = figures_of(record), fastest_peer(record)
        quality = _limits(record["quality"], figures)
        theirs = peer["figures"]
        if worse := [limit for limit in record["quality"] if _breaks(limit, theirs)]:
            quality += "; the peer's " + ", ".join(f"{n} {_number(theirs[n])}" for n, *_ in worse)
        floor = ", ".join(f"{bound:g}" for *_, bound in record["targets"])
        lines.append(
            [
                *(record["job"], record["input"], _duration(figures["seconds"])),
                *(_peer(peer), _duration(seconds_of(peer)), f"**{_ratio(figures['ratio'])}**"),
                f"{floor}, missed" if missed_targets(record) else floor,
                f"{slowdown(record):.2f}" if "release" in record else "",
                quality,
            ]
        )
    header = ["job", "input", "ours", "fastest peer", "its time", "ratio", "floor"]
    return _table([*header, "ours / release", "quality (limit)"], lines)


def _breaks(limit: list, figures: dict[str, float]) -> bool:
    return limit[0] in figures and not Limit(*limit).holds(figures)


def _peer(peer: Record) -> str:
    setting = ", ".join(f"{option}={value}" for option, value in peer["setting"].items())
    return f"{peer['name']} ({setting})" if setting else peer["name"]


def _limits(limits: list[list], figures: dict[str, float]) -> str:
    bounds = defaultdict(list)
    for name, sign, bound in limits:
        bounds[name].append(f"{_SIGNS[sign]} {bound:g}")
    return ", ".join(f"{n} {_number(figures[n])} ({', '.join(own)})" for n, own in bounds.items())


def _targets(record: Record) -> str:
    text = _limits(record["targets"], figures_of(record))
    return f"{text}, missed" if missed_targets(record) else text


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4g}"


def _ratio(value: float) -> str:
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"


def _duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    return f"{1000 * seconds:.0f} ms" if seconds >= 0.01 else f"{1000 * seconds:.2g} ms"


def _table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    rows = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)
