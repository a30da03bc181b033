"""Peak memory of a job, as Linux counts it, so that C++ and METIS are included."""

import ctypes
import gc
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

STATUS = Path("/proc/self/status")


def status_bytes(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", STATUS.read_text())[1])


def peak_growth(job: Callable[[], Any]) -> float:
    """Return the bytes by which the resident set rose during the job, or NaN outside Linux."""
    if not STATUS.exists():
        job()
        return float("nan")
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status_bytes("VmRSS")
    job()
    return status_bytes("VmHWM") - before
