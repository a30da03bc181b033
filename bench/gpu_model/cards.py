"""From the counts of a launch to a time on a card. The rates are NVIDIA's published peaks."""

from typing import NamedTuple

from tests.virtual_gpu.assembler import KINDS
from tests.virtual_gpu.machine import Record

# Assumptions, none of them measured.
LAUNCH, SYNCHRONISATION, SOLVER_PER_ROW = 5e-6, 15e-6, 20e-6
REACHED, CYCLES_PER_DEPENDENT_INSTRUCTION = 0.85, 4


class Card(NamedTuple):
    name: str
    processors: int
    clock: float
    bandwidth: float
    tf32_flops: float
    float32: float
    """Warp instructions per processor and cycle, as is the next."""
    float64: float
    facts: dict[str, int]
    """For the virtual GPU."""

    def flops(self, kind: str) -> float:
        if kind == "tf32":
            return self.tf32_flops
        return getattr(self, kind) * 64 * self.processors * self.clock

    def roofline(self, size: float, flops: float) -> float:
        return max(size / self.bandwidth, flops / self.flops("float32"))

    def seconds(self, record: Record) -> float:
        """The slowest of memory, each pipe, and the longest warp."""
        count = record.counts
        if not record.blocks:
            limits = [count[f"{k} flops"] / self.flops(k) for k in ("float32", "float64", "tf32")]
            busy = max(count["bytes"] / self.bandwidth, *limits) / REACHED
            return LAUNCH + busy + SOLVER_PER_ROW * count["order"]
        cycles = max(
            sum(count[kind] for kind in KINDS if kind != "move") / 4,
            (count["fma32"] + count["float32"]) / self.float32,
            count["float64"] / self.float64,
            count["integer"] / 2,
            count["special"] * 2,
            count["wavefronts"] + count["warp"] + count["sectors"] / 4,
        ) / min(record.blocks, self.processors)
        cycles = max(cycles, count["longest warp"] * CYCLES_PER_DEPENDENT_INSTRUCTION)
        # It takes about two blocks a processor to keep the memory busy.
        bandwidth = self.bandwidth * min(record.blocks / (2 * self.processors), 1)
        return LAUNCH + max(cycles / self.clock, 32 * count["misses"] / bandwidth) / REACHED


CARDS = [
    Card(
        "A100",
        108,
        1.41e9,
        1555e9,
        156e12,
        float32=2,
        float64=1,
        facts={"minor": 0, "shared": 163 << 10},
    ),
    Card(
        "RTX 4090",
        128,
        2.52e9,
        1008e9,
        82.6e12,
        float32=4,
        float64=1 / 16,
        facts={"minor": 9, "shared": 99 << 10},
    ),
]
