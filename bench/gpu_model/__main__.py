import argparse
import re
from collections import Counter

from gpusketch.doctor import first_use
from tests.backends.cuda.counts import COUNTS
from tests.virtual_gpu import driver
from tests.virtual_gpu.machine import machine

from . import __doc__ as description
from .cards import CARDS, SYNCHRONISATION
from .jobs import JOBS
from .tracing import trace

parser = argparse.ArgumentParser(prog="python -m bench.gpu_model", description=description)
parser.add_argument("pattern", nargs="?", default="", help="only the rows that match")
parser.add_argument("--profile", action="store_true", help="list each job's costliest kernels")
options = parser.parse_args()
driver.install()
first_use.objection = lambda gpu: None

print("| count | found | limit |\n|---|---|---|")
for name, (count, (sign, limit)) in COUNTS.items():
    if re.search(options.pattern, name):
        machine.reset()
        print(f"| {name} | {count():.3g} | {sign} {limit} |", flush=True)

print("\nA model, not a timing: milliseconds, and in brackets their ratio to the roofline.\n")
print(f"| job | {' | '.join(card.name for card in CARDS)} | launches | waits | fewest blocks |")
print("|---" * (4 + len(CARDS)) + "|")
for name in filter(re.compile(options.pattern).search, JOBS):
    cells, profiles, found = [], [], None
    for card in CARDS:
        # Which kernels run depends on the card, so the virtual one poses as it.
        if found is None or any(record.counts["tf32 flops"] for record in found.records):
            machine.reset()
            found = trace(JOBS[name](), card)
        costs = Counter(waits=SYNCHRONISATION * found.synchronisations)
        for record in found.records:
            costs[record.name] += card.seconds(record)
        roofline = sum(card.roofline(*least) for least in found.least)
        cells.append(f"{1e3 * costs.total():.3g} ({costs.total() / roofline:.1f})")
        profiles.append(", ".join(f"{n} {s / costs.total():.0%}" for n, s in costs.most_common(9)))
    large = [r for r in found.records if r.blocks and 32 * r.counts["misses"] > 2**20]
    narrowest = min(large, key=lambda record: record.blocks)
    cells += [
        len(found.records),
        found.synchronisations,
        f"{narrowest.blocks}, `{narrowest.name.partition('<')[0]}`",
    ]
    print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
    if options.profile:
        print(*profiles, sep="\n", flush=True)
