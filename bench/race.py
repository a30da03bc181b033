"""Running one row: us, the release and the peers, in turns."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

from .process import Worker, WorkerError
from .row import Figures, Limit, Row, Setting, unchanged
from .verdicts import MOST_SLOWDOWN, Record, deciding_peers, seconds_of, slowdown

Judge = Callable[[Any], Figures]

# A peer is stopped once it has taken this many times the fastest peer's time, and the seconds
# that a first call may need. It can then no longer decide the ratio.
_FAR_BEHIND = 2
_FIRST_CALL_SECONDS = 2
# Until some peer has met the quality, one is stopped after this many times our own time.
_HOPELESS = 100
# Peers within this factor of the fastest take part in the rounds.
_CLOSE = 1.3
# A quick run leaves out the peers that were this far behind in the published one.
_SLOW_PEER = 1.5
_SHORT_SECONDS = 0.3


class Race:
    """Three workers, which keep their processes from row to row."""

    def __init__(
        self, ours: Worker, release: Worker, peers: Worker, *, full: bool, gpu: bool
    ) -> None:
        self._ours, self._release, self._peers = ours, release, peers
        self._full = full
        self._on_gpu = gpu
        self.pools: dict[str, dict[str, Any]] = {}
        """The threads and BLAS kernels of the libraries that the last row had loaded."""

    def close(self) -> None:
        for worker in (self._ours, self._release, self._peers):
            worker.stop()

    def run(self, row: Row, judge: Judge, published: Sequence[Record] = ()) -> Record:
        """Return the row's record. The `published` peers' records only guide the search."""
        self._row, self._judge = row, judge
        self.pools = {}
        if not row.timed:
            self.close()  # In a well-used heap, freed arrays stay resident and would hide a peak.
            record = {"ours": self._first_run(self._ours) | {"times": []}, "peers": []}
            self.close()
            return record
        for worker in (self._ours, self._release):
            worker.start()
        self._release.check_installation()  # Its imports must be over before we time anything.
        record = {"ours": self._first_run(self._ours)}
        if not row.private:
            record["release"] = self._first_run(self._release)
        record["peers"] = self._search(record["ours"]["times"][0], published)
        self._take_turns(record)
        if slowdown(record) > MOST_SLOWDOWN:
            self._race_the_release_again(record)
        if row.place is not unchanged:
            self.close()  # A cluster must not outlast its row.
        return record

    def _first_run(self, worker: Worker) -> Record:
        worker.check_installation()
        worker.ask("select", self._row.name)
        seconds, answer = worker.ask("answer", None, {})
        if self._row.timed:
            self.pools |= worker.ask("pools")
        return {"times": [seconds], "figures": self._judge(answer)}

    def _search(self, our_seconds: float, published: Sequence[Record]) -> list[Record]:
        """Return a record of each peer at its cheapest setting that meets the quality."""
        earlier = {(peer["number"], peer["name"]): peer for peer in published}
        contenders = _near_the_fastest(deciding_peers(published), _SLOW_PEER)
        records, best = [], math.inf
        for number, peer in enumerate(self._row.peers):
            before = earlier.get((number, peer.name), {})
            is_slow = before and before not in contenders
            if peer.on_gpu != self._on_gpu or (is_slow and not self._full):
                continue
            patience = (
                min(_FAR_BEHIND * best, _HOPELESS * (our_seconds + 0.1)) + _FIRST_CALL_SECONDS
            )
            record = {"name": peer.name, "number": number}
            record |= self._cheapest_setting(number, best, patience, before.get("rung", 0))
            if record["status"] == "met":
                best = min(best, record["times"][0])
            records.append(record)
        return records

    def _cheapest_setting(self, number: int, best: float, patience: float, guess: int) -> Record:
        """Bisect a peer's settings, from a guess and otherwise from the cheap end.

        The search ends early once a setting falls short and is already slower than `best`.
        """
        peer = self._row.peers[number]
        quality = self._row.quality if peer.quality is None else peer.quality
        record: Record = {"status": "stopped", "after": patience}
        low, high = 0, len(peer.settings)
        while low < high:
            guesses = [rung for rung in (guess, guess - 1) if low <= rung < high]
            rung = guesses[0] if guesses else min(2 * low, (low + high) // 2)
            try:
                seconds, figures = self._try(number, peer.settings[rung], patience)
            except TimeoutError:
                high = rung
                continue
            except WorkerError as error:
                if error.kind == "ModuleNotFoundError":
                    return {"status": "missing"}
                if error.kind not in ("LinAlgError", "ArpackNoConvergence", "PrimmeSvdsError"):
                    raise
                low = rung + 1  # The solver gave up at this setting.
                continue
            found = {"rung": rung, "setting": dict(peer.settings[rung]), "times": [seconds]}
            if meets(figures, quality):
                record, high = {"status": "met", **found, "figures": figures}, rung
                continue
            low = rung + 1
            if seconds > best:
                self._time_properly(number, found)
            if record["status"] != "met":
                record = {"status": "short", **found, "figures": figures}
            if found["times"][0] > best:
                break
        if record["status"] == "met":
            self._time_properly(number, record)
        return record

    def _try(self, number: int, setting: Setting, patience: float) -> tuple[float, Figures]:
        self._prepare(number)
        seconds, answer = self._peers.ask("answer", number, setting, patience=patience)
        self.pools |= self._peers.ask("pools")
        return seconds, {} if answer is None else self._judge(answer)

    def _time_properly(self, number: int, record: Record) -> None:
        """Time a short job again, as its first call may have been mostly warming up.

        It is tried on one thread too: at this size, waking the others may cost more than it gains.
        """
        if record["times"][0] < _SHORT_SECONDS:
            self._prepare(number)
            settings = [record["setting"], record["setting"] | {"threads": 1}]
            times = [self._peers.ask("time", number, setting) for setting in settings]
            record["setting"] = settings[times.index(min(times))]
            record["times"] = [min(times)]

    def _prepare(self, number: int) -> None:
        self._peers.ask("select", self._row.name)
        self._peers.ask("prepare", number)

    def _take_turns(self, record: Record) -> None:
        """Replace the first times by those of interleaved rounds, unless the job is very long."""
        versions = self._versions(record)
        rivals = _near_the_fastest(deciding_peers(record["peers"]), _CLOSE)
        fastest = min(map(seconds_of, rivals), default=0)
        for peer in rivals:
            self._prepare(peer["number"])
        turns = [(entry, worker, None, {}) for worker, entry in versions]
        turns += [(peer, self._peers, peer["number"], peer["setting"]) for peer in rivals]
        our_rounds = _rounds(record["ours"]["times"][0])
        rounds = [our_rounds] * len(versions) + [_rounds(fastest)] * len(rivals)
        for (entry, *_), count in zip(turns, rounds, strict=True):
            if count:
                entry["times"] = []
        for done in range(max(rounds)):
            order = list(zip(turns, rounds, strict=True))
            for (entry, worker, *job), count in reversed(order) if done % 2 else order:
                if done < count:
                    entry["times"].append(worker.ask("time", *job))

    def _race_the_release_again(self, record: Record) -> None:
        """Add rounds in two more pairs of processes, since a process's own luck lasts."""
        versions = self._versions(record)
        rounds = max(_rounds(statistics.median(record["ours"]["times"])), 1)
        for _ in range(2):
            for worker, _entry in versions:
                worker.stop()
                self._first_run(worker)
            for _ in range(rounds):
                versions.reverse()
                for worker, entry in versions:
                    entry["times"].append(worker.ask("time", None, {}))

    def _versions(self, record: Record) -> list[tuple[Worker, Record]]:
        workers = {"ours": self._ours, "release": self._release}
        return [(worker, record[name]) for name, worker in workers.items() if name in record]


def _near_the_fastest(peers: list[Record], factor: float) -> list[Record]:
    fastest = min(map(seconds_of, peers), default=0)
    return [peer for peer in peers if seconds_of(peer) <= factor * fastest]


def _rounds(seconds: float) -> int:
    """Return how often to time a job that takes so long. With none, its first run counts."""
    if seconds < 0.5:
        return 5
    return 3 if seconds < 5 else 0


def meets(figures: Figures, limits: Sequence[Limit]) -> bool:
    return all(limit.holds(figures) for limit in limits)
