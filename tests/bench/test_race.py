"""The race's decisions, on workers that report given times instead of running anything."""

import subprocess
import sys

import pytest

from bench.process import Worker, WorkerError
from bench.race import Race
from bench.row import Peer, Row, at_most, ladder
from bench.verdicts import fastest_peer, figures_of, slowdown


class Scripted:
    """`outcome` takes a peer's number, its setting and the starts so far, and gives the seconds
    and the error."""

    def __init__(self, role, log, outcome):
        self.role, self.log, self.outcome, self.starts = role, log, outcome, 0

    def ask(self, command, *arguments, patience=None):
        if command not in ("answer", "time"):
            return {}
        seconds, error = self.outcome(*arguments, self.starts)
        if patience and seconds > patience:
            raise TimeoutError
        self.log.append((self.role, command))
        return seconds if command == "time" else (seconds, {"error": error})

    def stop(self):
        self.starts += 1

    def start(self):
        pass

    check_installation = start


def race(peers=(), peers_outcome=None, ours=lambda starts: 1.0, published=(), full=False):
    log = []
    workers = (
        Scripted("ours", log, lambda _, __, starts: (ours(starts), 0)),
        Scripted("release", log, lambda *_: (1.0, 0)),
        Scripted("peer", log, peers_outcome),
    )
    row = Row("table", "job", "input", list, len, [at_most("error", 0.1)], peers=peers)
    return Race(*workers, full=full, gpu=False).run(row, dict, published), log


def test_a_peer_is_timed_in_turns_at_its_cheapest_sufficient_setting():
    peers = [Peer("steps", list, ladder("steps", [1, 2, 4, 8, 16]))]
    record, log = race(peers, lambda _, setting, __: (setting["steps"] / 4, 0.3 / setting["steps"]))
    assert fastest_peer(record)["setting"] == {"steps": 4}
    assert figures_of(record)["ratio"] == 1
    turns = [role for role, command in log if command == "time"]
    assert turns == (["ours", "release", "peer", "peer", "release", "ours"] * 2)[:9]


def test_only_a_peer_that_cannot_win_is_given_up():
    def outcome(number, setting, _):
        return [(1, 0), (60, 0), (setting.get("steps"), 1), (0.5, 0)][number]

    steps = ladder("steps", [1, 2, 3])
    peers = [Peer("a", list), Peer("b", list), Peer("c", list, steps), Peer("d", list)]
    record = race(peers, outcome)[0]
    assert [peer["status"] for peer in record["peers"]] == ["met", "stopped", "short", "met"]
    assert fastest_peer(record)["name"] == "d"
    for full, names in [(False, "d"), (True, "abcd")]:
        again = race(peers, outcome, published=record["peers"], full=full)[0]
        assert "".join(peer["name"] for peer in again["peers"]) == names


@pytest.mark.parametrize("guess", range(9))
@pytest.mark.parametrize("needed", range(9))
def test_a_published_setting_is_only_a_guess_and_its_time_is_not_used(guess, needed):
    peers = [Peer("steps", list, ladder("steps", range(9)))]
    published = [{"name": "steps", "number": 0, "status": "met", "rung": guess, "times": [99]}]
    record = race(
        peers, lambda _, setting, __: (2, setting["steps"] < needed), published=published
    )[0]
    assert (fastest_peer(record)["setting"], figures_of(record)["ratio"]) == ({"steps": needed}, 2)


def test_a_short_job_may_use_one_thread():
    record = race([Peer("a", list)], lambda _, setting, __: (0.01 * setting.get("threads", 2), 0))[
        0
    ]
    assert figures_of(record)["ratio"] == 0.01


@pytest.mark.parametrize(("lasting", "expected"), [(True, 1.3), (False, 1.0)])
def test_a_slowdown_counts_only_if_new_processes_show_it_too(lasting, expected):
    record = race(ours=lambda starts: 1.3 if lasting or starts < 1 else 1.0)[0]
    assert (len(record["ours"]["times"]), slowdown(record)) == (9, expected)


def test_a_worker_has_the_gpusketch_that_it_was_given(tmp_path):
    """Not the working tree's, or the release would be raced against itself."""
    worker = Worker("", tmp_path)
    try:
        with pytest.raises(WorkerError, match="imported"):
            worker.check_installation()
        worker.stop()
        (tmp_path / "gpusketch").mkdir()
        (tmp_path / "gpusketch" / "__init__.py").write_text("__all__, randomized_svd = [], print")
        worker.check_installation()
    finally:
        worker.stop()


def test_numpy_loads_only_after_the_kernels_are_chosen():
    code = "import bench.__main__, sys; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
