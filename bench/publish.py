"""`make bench-publish`: add the latest results to bench/results.json, and rewrite the tables."""

from __future__ import annotations

import sys

from . import results
from .rows import ROWS
from .tables import PAGES, with_tables
from .verdicts import failures


def objections(run: results.Run) -> list[str]:
    """Return every reason not to publish a run."""
    found = []
    for name, record in run["rows"].items():
        found += [f"{name}: {text}" for text in failures(name, record)]
        missing = [peer["name"] for peer in record.get("peers", ()) if peer["status"] == "missing"]
        if missing:
            found.append(f"{name}: {', '.join(missing)} did not run, for want of a package")
    return found


def main() -> None:
    runs = results.read(results.PUBLISHED)
    for latest in results.read(results.LATEST):
        if found := objections(latest):
            sys.exit("\n".join(["Nothing was published.", *found]))
        runs = results.merged(runs, latest)
    for run in runs:
        run["rows"] = {name: run["rows"][name] for name in ROWS if name in run["rows"]}
    results.write(results.PUBLISHED, runs)
    for page in PAGES:
        page.write_text(with_tables(page.read_text(), runs))


if __name__ == "__main__":
    main()
