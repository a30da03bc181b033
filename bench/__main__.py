"""Run the benchmarks, write their results to build/bench, and fail if any row does."""

from __future__ import annotations

import argparse
import os
import re
import sys
import time
import warnings
from datetime import date
from pathlib import Path

from . import machine, results
from .process import Worker, WorkerError
from .race import Race
from .row import Row, Unavailable
from .tables import summary
from .verdicts import Record, failures


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only rows whose names match")
    parser.add_argument("--release", type=Path, required=True, help="an installed release's folder")
    parser.add_argument("--full", action="store_true", help="also the slow rows and peers")
    parser.add_argument("--avx2", action="store_true", help="hold every library to AVX2")
    parser.add_argument("--device", default="cpu", help='"cpu" or "cuda"')
    return parser.parse_args()


def published_record(row: Row, instructions: str) -> Record:
    """Return the row's published record, if possible for the same instruction set."""
    runs = results.read(results.PUBLISHED)
    runs.sort(key=lambda run: run["machine"]["instructions"] != instructions)
    return next((run["rows"][row.name] for run in runs if row.name in run["rows"]), {})


def measure(race: Race, row: Row, instructions: str, *, full: bool) -> Record:
    import pytest

    try:
        data = row.load()
    except pytest.skip.Exception as skip:  # The tests' loaders say so of a missing data folder.
        raise Unavailable(skip.msg) from None
    published = published_record(row, instructions)
    # A reference holds no time and does not depend on the machine, so a quick run need not redo it.
    if row.reference and (full or not published):
        reference = row.reference(data)
    else:
        reference = published.get("reference", {})
    try:
        record = race.run(
            row, lambda answer: row.judge(data, answer, reference), published.get("peers", ())
        )
    except WorkerError as error:
        race.close()
        return {"error": str(error)}
    return results.rounded(
        {
            **{"table": row.table, "job": row.job, "input": row.input, "routine": row.routine},
            **{"date": str(date.today()), "full": full, "reference": reference},
            **{"quality": row.quality, "targets": row.targets},
            "unfair": machine.unfair_pools(race.pools, instructions, machine.threads()),
            **record,
        }
    )


def main() -> int:
    options, start = parse_options(), time.perf_counter()
    instructions = "AVX2" if options.avx2 else machine.widest_instructions()
    machine.choose_kernels(instructions)
    os.environ["GPUSKETCH_DEVICE"] = options.device
    warnings.simplefilter("ignore")
    from .rows import ROWS  # Only now may NumPy load.

    description = {
        "processor": machine.processor(),
        "instructions": instructions if options.device == "cpu" else options.device,
        "held": instructions != machine.widest_instructions(),
        "threads": machine.threads(),
        "release": options.release.name.partition("-")[0],
        "versions": machine.versions(),
    }
    run: results.Run = {"machine": description, "pools": machine.mkl_pools(), "rows": {}}
    if unfair := machine.unfair_pools(run["pools"], instructions, machine.threads()):
        sys.exit(f"The peers would not run at full speed: {'; '.join(unfair)}.")
    workers = (Worker(instructions, folder) for folder in (None, options.release.resolve(), None))
    race = Race(*workers, full=options.full, gpu=options.device != "cpu")
    try:
        for name, row in ROWS.items():
            if not re.search(options.pattern, name) or (row.slow and not options.full):
                continue
            try:
                record = measure(race, row, instructions, full=options.full)
            except Unavailable as reason:
                print(f"skipped {name}: {reason}", flush=True)
                continue
            run["rows"][name] = record
            run["pools"] |= race.pools
            results.write(results.LATEST, [run])
            print(f"[{time.perf_counter() - start:4.0f} s] {summary(name, record)}", flush=True)
    finally:
        race.close()

    failed = [(n, text) for n, record in run["rows"].items() for text in failures(n, record)]
    for name, text in failed:
        print(f"FAILED {name}: {text}")
    print(f"{len(run['rows'])} rows, {len(dict(failed))} failed; see {results.LATEST}")
    return int(bool(failed) or not run["rows"])


if __name__ == "__main__":
    sys.exit(main())
