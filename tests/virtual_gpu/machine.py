"""The virtual GPUs' settings, and what has been counted on them."""

from collections import Counter
from typing import NamedTuple

from .native import library

ORDERS = ("ascending", "descending", "shuffled")


class KernelError(Exception):
    pass


class Record(NamedTuple):
    """One launch, or one call of a library."""

    name: str
    blocks: int
    """Zero for a library."""
    counts: Counter
    """Of warp instructions by kind, "lanes", "sectors" and the like; or "bytes" and "flops"."""


class Machine:
    def __init__(self):
        self.reset(gpus=0)

    def reset(self, gpus=2):
        self.gpus, self.capacity = gpus, 64 << 30
        self.card = {"name": b"virtual GPU", "major": 8, "minor": 0, "shared": 163 << 10}
        self.order, self.finds_races = "ascending", False
        self.only_last_blocks = 0
        """If set, the library's kernels run only so many blocks, at the end of their grid."""
        self.sampled_blocks = {}
        """For these kernels only so many blocks run, and their counts stand for all."""
        self.counts, self.streams = Counter(), set()
        self.records = None
        """If a list, every launch is counted in detail."""

    def free_bytes(self):
        return self.capacity - library.bytes_in_use(library.get_device())

    def record(self, name, **counts):
        self.counts["operations"] += 1
        if self.records is not None:
            self.records.append(Record(name, 0, Counter(counts)))


machine = Machine()
