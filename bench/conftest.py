"""Fixtures for the benchmarks, and the tables printed after them."""

import os
from unittest import mock

import pytest

from gpusketch.backends.cpu import native

from . import harness
from .harness import Contest

ROWS: dict[str, dict] = {}
FIGURES: list[str] = []


def pytest_configure(config):
    if config.getoption("--without-avx512"):
        find = native.find_spec
        native.find_spec = lambda name: None if name.endswith("avx512") else find(name)
        native.instruction_sets.cache_clear()
        harness.PEERS = harness.PEERS.with_name("peers-avx2")
        if native.instruction_sets()[-1:] != ("avx2",):
            raise pytest.UsageError("the AVX2 kernels are not built, or cannot run here")


def pytest_collection_modifyitems(items):
    """Memory goes first: in a well-used heap, freed arrays stay resident and would be counted."""
    items.sort(key=lambda item: item.path.name != "test_memory.py")


@pytest.fixture(autouse=True)
def _own_environment():
    """A Dask cluster leaves OMP_NUM_THREADS=1 behind, which would slow peers imported later."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def device(request):
    return request.config.getoption("--device") or "cpu"


@pytest.fixture
def contest(benchmark, request, device):
    ROWS[request.node.name.removeprefix("test_")] = benchmark.extra_info
    return Contest(benchmark, device)


@pytest.fixture
def report():
    """Takes a measured figure that is not a ratio of times."""
    return FIGURES.append


def qualified(peers):
    return [item for item in peers.items() if "short of" not in item[0]] or peers.items()


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    rows = {name: row for name, row in ROWS.items() if "seconds" in row}
    if rows:
        terminalreporter.section("fastest peer's time over ours")
        write("| job | ours | fastest peer | ratio | floor | quality |")
        write("|---|---|---|---|---|---|")
    for name, row in rows.items():
        peer, seconds = min(qualified(row["peers"]), key=lambda item: item[1])
        ratio = seconds / row["seconds"]
        floor = f"{row['floor']}{' MISSED' * (ratio < row['floor'])}" if row["floor"] else ""
        write(
            f"| {name} | {row['seconds']:.3g} s | {peer}: {seconds:.3g} s | {ratio:.1f} "
            f"| {floor} | {row.get('quality', '')} |"
        )
    if rows:
        terminalreporter.section("all peers")
    for name, row in rows.items():
        write(f"{name}: " + "; ".join(f"{peer} {s:.3g} s" for peer, s in row["peers"].items()))
    if FIGURES:
        terminalreporter.section("other figures")
    for figure in FIGURES:
        write(figure)
