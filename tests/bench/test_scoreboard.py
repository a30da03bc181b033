"""The published figures are the measured ones, and each of the scoreboard's checks can fail."""

import copy

import pytest

from bench import machine, results
from bench.known_misses import KNOWN_MISSES
from bench.publish import objections
from bench.row import Row
from bench.rows import ROWS
from bench.tables import PAGES, with_tables
from bench.verdicts import failures, figures_of

RUNS = results.read(results.PUBLISHED)
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pages
def test_the_tables_are_those_of_the_results_file(page):
    text = page.read_text()
    assert with_tables(text, RUNS) == text, "Run `make bench-publish`."
    slower = copy.deepcopy(RUNS)
    for record in slower[0]["rows"].values():
        record["ours"]["times"] = [2 * seconds for seconds in record["ours"]["times"]]
    assert with_tables(text, slower) != text


def test_every_row_is_published_as_it_is_defined():
    """A table must be whole in the first run that has it, since that is the one shown."""
    manual = PAGES[1].read_text()
    homes = {record["table"]: run for run in reversed(RUNS) for record in run["rows"].values()}
    assert all(list(run["rows"]) == [name for name in ROWS if name in run["rows"]] for run in RUNS)
    assert set(ROWS) >= KNOWN_MISSES
    for name, row in ROWS.items():
        record = homes[row.table]["rows"][name]
        assert record["full"], name
        assert record["quality"] == results.rounded(row.quality), name
        assert record["targets"] == results.rounded(row.targets), name
        peers = [peer.name for peer in row.peers if not peer.on_gpu]
        assert [peer["name"] for peer in record["peers"]] == peers, name
        assert f"<!-- results: {row.table} -->" in manual


def test_no_published_row_has_failed():
    assert [objections(run) for run in RUNS] == [[]] * len(RUNS)


def test_a_row_needs_a_quality_condition():
    with pytest.raises(ValueError, match="no quality condition"):
        Row("table", "job", "input", list, len, quality=[])


def peer(seconds, status="met"):
    return {"name": "peer", "status": status, "setting": {}, "times": [seconds], "figures": {}}


def contender(times, error=0.5):
    return {"times": times, "figures": {"error": error}}


GOOD = {
    "quality": [["error", "<=", 1]],
    "targets": [["ratio", ">=", 2]],
    "unfair": [],
    "ours": contender([1, 1, 1]),
    "release": contender([1, 1, 1]),
    "peers": [peer(3)],
}


@pytest.mark.parametrize(
    ("change", "reasons"),
    [
        ({}, []),
        ({"ours": contender([1, 1, 1], 1.1)}, ["quality"]),
        ({"ours": contender([1, 1, 1], float("nan"))}, ["quality"]),
        ({"ours": contender([1.16, 1.16, 1])}, ["slower"]),
        ({"ours": contender([1.14, 1.14, 9])}, []),
        ({"release": contender([0.5] * 3, 1.1)}, []),
        ({"peers": [peer(3), peer(1.9)]}, ["target"]),
        ({"peers": [peer(3), peer(1.9, "short")]}, []),
        ({"peers": [peer(1.9, "short")]}, ["target"]),
        ({"peers": [{"name": "peer", "status": "stopped"}]}, ["no peer finished"]),
        ({"unfair": ["a slow kernel"]}, ["unfair"]),
        ({"error": "crash"}, ["crash"]),
    ],
)
def test_what_fails_a_row(change, reasons):
    assert [text.partition(":")[0] for text in failures("row", GOOD | change)] == reasons


def test_a_known_miss_excuses_only_its_target():
    record = GOOD | {"ours": contender([2, 2, 2], 1.1)}
    assert figures_of(record)["ratio"] == 1.5
    found = failures(min(KNOWN_MISSES), record)
    assert [text.partition(":")[0] for text in found] == ["quality", "slower"]


def test_a_run_without_one_of_its_peers_is_not_published():
    record = GOOD | {"peers": [peer(3), {"name": "PRIMME", "status": "missing"}]}
    assert objections({"rows": {"row": record}}) == [
        "row: PRIMME did not run, for want of a package"
    ]


@pytest.mark.parametrize(
    ("kernel", "threads", "instructions", "fair"),
    [
        ("Cooperlake", 2, "AVX-512", True),
        ("Haswell", 2, "AVX-512", False),
        ("generic", 2, "AVX-512", False),
        ("Barcelona", 2, "AVX2", False),
        ("Zen", 2, "AVX2", True),
        ("Zen", 1, "AVX2", False),
        (None, 1, "aarch64", False),
    ],
)
def test_a_slow_kernel_or_a_lost_thread_is_unfair(kernel, threads, instructions, fair):
    pools = {"faiss's openblas": {"kernel": kernel, "threads": threads}}
    assert (machine.unfair_pools(pools, instructions, 2) == []) == fair


def test_rows_of_two_machines_never_share_a_table():
    def run(processor, instructions, row):
        described = {"processor": processor, "instructions": instructions, "versions": {}}
        return {"machine": described, "pools": {}, "rows": {row: {}}}

    def rows_after(latest):
        return [list(one["rows"]) for one in results.merged([run("A", "AVX-512", "old")], latest)]

    assert rows_after(run("A", "AVX-512", "new")) == [["old", "new"]]
    assert rows_after(run("B", "AVX-512", "new")) == [["new"]]
    assert rows_after(run("A", "AVX2", "new")) == [["old"], ["new"]]


@pytest.mark.parametrize(
    ("changed", "run_again", "joins"),
    [("pandas", ["a", "b"], True), ("pandas", ["a"], False), ("numpy", ["a", "b"], False)],
)
def test_a_peers_new_version_needs_all_of_its_rows_again(changed, run_again, joins):
    def run(names, **versions):
        described = {"instructions": "AVX2", "versions": {"pandas": 2, "numpy": 2} | versions}
        peers = {"a": "pandas", "b": "pandas", "c": "faiss"}
        rows = {name: {"peers": [{"name": peers[name]}]} for name in names}
        return {"machine": described, "pools": {}, "rows": rows}

    (found,) = results.merged([run("abc")], run(run_again, **{changed: 3}))
    assert ("c" in found["rows"]) == joins
    assert found["machine"]["versions"][changed] == 3


def test_the_version_of_a_peer_that_had_no_rows_does_not_matter():
    def run(peer, version):
        described = {"instructions": "AVX2", "versions": {"pandas": version}}
        return {"machine": described, "pools": {}, "rows": {peer: {"peers": [{"name": peer}]}}}

    (found,) = results.merged([run("faiss", 2)], run("pandas", 3))
    assert list(found["rows"]) == ["faiss", "pandas"]
