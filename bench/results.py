"""The results file: for each processor and instruction set, the machine and its rows' records."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from .machine import BUILD, ROOT

Run = dict[str, Any]
"""Holds "machine", "pools" and "rows"."""

PUBLISHED = ROOT / "bench" / "results.json"
LATEST = BUILD / "results.json"


def read(path: Path) -> list[Run]:
    return json.loads(path.read_text()) if path.exists() else []


def write(path: Path, runs: list[Run]) -> None:
    """Write one row to a line, so that a change shows which rows were measured again."""

    def block(run: Run) -> str:
        rows = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in run["rows"].items())
        head = f'"machine": {json.dumps(run["machine"])},\n"pools": {json.dumps(run["pools"])}'
        return f'{{{head},\n"rows": {{\n{rows}\n}}}}'

    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("[" + ",\n".join(map(block, runs)) + "]\n")


def rounded(value: Any) -> Any:
    """Return a record as the file holds it: plain lists, and numbers of seven digits."""
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item) for item in value]
    if value is None or isinstance(value, str | int):
        return value
    return float(f"{value:.7g}")


def merged(published: list[Run], latest: Run) -> list[Run]:
    """Return the published runs with the latest rows in them.

    Rows join others only if those would have been measured on the same machine. Otherwise they
    replace the run with the same instruction set, so that no table mixes two machines.
    """
    runs = {run["machine"]["instructions"]: run for run in published}
    earlier = runs.get(latest["machine"]["instructions"])
    if earlier and _still_holds(earlier, latest):
        latest = {key: earlier[key] | latest[key] for key in latest}
    runs[latest["machine"]["instructions"]] = latest
    return list(runs.values())


def _still_holds(earlier: Run, latest: Run) -> bool:
    """Return whether the earlier rows that were not run again are true of the latest machine.

    Nothing may have changed but the version of a peer, all of whose rows were run again.
    """
    # A peer that races only in the latest rows has no earlier row to run again.
    raced: dict[str, set[str]] = {
        peer["name"]: set()
        for record in latest["rows"].values()
        for peer in record.get("peers", ())
    }
    for name, record in earlier["rows"].items():
        for peer in record.get("peers", ()):
            raced.setdefault(peer["name"], set()).add(name)
    renewed = {peer for peer, names in raced.items() if names <= latest["rows"].keys()}

    def relevant(machine: dict[str, Any]) -> dict[str, Any]:
        versions = machine["versions"].items()
        return machine | {"versions": {name: v for name, v in versions if name not in renewed}}

    return relevant(earlier["machine"]) == relevant(latest["machine"])
