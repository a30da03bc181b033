"""k-means for vector indexes: build time, the share that a query scans, caps and short dtypes."""

from __future__ import annotations

import math
import timeit
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import gpusketch as gs
from tests.datasets import tdt2_1000

from ..indexes import Split, imbalance, scan, split
from ..inputs import embeddings, tokens, word_vectors
from ..memory import peak_growth
from ..row import Figures, Peer, Row, at_most, floor
from . import kmeans_peers as peers
from .kmeans import Answer, inertia, our_kmeans

_HELD_OUT = "tokens, less 500 queries"
_gauge = partial(Row, "index measures", timed=False, slow=True)


def _token_split() -> Split:
    return split(tokens())


def _measures(data: Split, answer: Answer) -> Figures:
    labels, centres = answer
    return {"inertia": inertia(data.base, answer), "scan": scan(data, labels, centres)}


def _race_row(k: int, effort: str, ratio: float) -> Row:
    """A low effort races SuperKMeans's default, and the normal one its refined setting."""
    setting = {} if effort == "low" else {"iters_refinement": 2}

    def prepare(data: Split) -> Callable[..., Answer]:
        return peers.super_kmeans(k, data.base)

    def judge(data: Split, answer: Answer, theirs: Figures) -> Figures:
        return {name: value / theirs[name] for name, value in _measures(data, answer).items()}

    return Row(
        "indexes",
        f'`KMeans(effort="{effort}")`, {k=}',
        _HELD_OUT,
        _token_split,
        lambda data: our_kmeans(k, data.base, effort=effort),
        [at_most("inertia", 1), at_most("scan", 1)][: 2 if effort == "low" else 1],
        judge,
        lambda data: _measures(data, prepare(data)(**setting)),
        peers=[Peer("SuperKMeans", prepare, [setting], quality=[])],
        targets=floor(ratio),
        private=True,
        slow=True,
    )


def _constrained_row() -> Row:
    k, cap = 10, 190

    def load() -> np.ndarray:
        from sklearn.datasets import load_digits

        return load_digits().data

    def constrained(X: np.ndarray) -> Callable[..., Answer]:
        from k_means_constrained import KMeansConstrained

        return partial(peers.fitted, KMeansConstrained, k, X, size_max=cap)

    def judge(X: np.ndarray, answer: Answer, theirs: Figures) -> Figures:
        largest = np.bincount(answer[0]).max()
        return {"inertia": inertia(X, answer) / theirs["inertia"], "largest": largest}

    return Row(
        "indexes",
        f"`KMeans(max_cluster_size={cap})`, {k=}",
        "digits, 1,797 x 64",
        load,
        partial(our_kmeans, k, max_cluster_size=cap),
        [at_most("inertia", 1.01), at_most("largest", cap)],
        judge,
        lambda X: {"inertia": inertia(X, constrained(X)())},
        peers=[Peer("k-means-constrained", constrained, [{"n_init": 1}, {"n_init": 10}])],
        private=True,
        slow=True,
    )


def _twice_the_mean(rows: int, k: int) -> int:
    return math.ceil(2 * rows / k)


def _scan_row(name: str, load: Callable[[], np.ndarray], k: int) -> Row:
    """The settings are those that the docs give for an index. faiss's default is Euclidean."""

    def measure(X: np.ndarray) -> Figures:
        data = split(X / np.linalg.norm(X, axis=1)[:, None])
        cap = _twice_the_mean(len(data.base), k)
        ours = our_kmeans(k, data.base, metric="cosine", max_cluster_size=cap)
        faiss = peers.faiss(k, data.base)
        scans = {
            "scan %": scan(data, *ours),
            "Euclidean": scan(data, *our_kmeans(k, data.base)),
            "faiss": scan(data, *faiss()),
            "spherical faiss": scan(data, *faiss(spherical=True)),
        }
        return {
            "largest over the cap": np.bincount(ours[0]).max() / cap,
            "imbalance": imbalance(ours[0], k),
            **{label: 100 * share for label, share in scans.items()},
            "scan over faiss's": scans["scan %"] / scans["faiss"],
        }

    quality, targets = [at_most("largest over the cap", 1)], [at_most("scan over faiss's", 1)]
    return _gauge(f"scan of an index, {k=}", name, load, measure, quality, targets=targets)


def _cap_row(k: int) -> Row:
    def measure(X: np.ndarray) -> Figures:
        cap = _twice_the_mean(len(X), k)
        models = [gs.KMeans(k, max_cluster_size=size, random_state=0) for size in (None, cap)]
        rounds = [[timeit.timeit(partial(m.fit, X), number=1) for m in models] for _ in range(2)]
        free, capped = np.min(rounds, axis=0)
        return {
            "largest over the cap": np.bincount(models[1].labels_).max() / cap,
            "time": capped / free,
            "inertia": models[1].inertia_ / models[0].inertia_,
        }

    return _gauge(
        f"a cap of twice the mean, over no cap, {k=}",
        "tokens",
        tokens,
        measure,
        [at_most("largest over the cap", 1)],
        targets=[at_most("time", 1.5), at_most("inertia", 1.01)],
    )


def _short_row(dtype: str, dims: int) -> Row:
    def load() -> np.ndarray:
        X = embeddings(1_000_000, dims)
        if dtype != "float16":
            X *= 127 / np.abs(X).max()
            X += 128 * (dtype == "uint8")
            np.rint(X, out=X)
        return X.astype(dtype)

    def measure(X: np.ndarray) -> Figures:
        short, wide = (gs.KMeans(1024, random_state=0) for _ in range(2))
        seconds = []
        peak = peak_growth(lambda: seconds.append(timeit.timeit(partial(short.fit, X), number=1)))
        seconds.append(timeit.timeit(partial(wide.fit, np.float32(X)), number=1))
        return {
            "inertia over float32's": short.inertia_ / wide.inertia_,
            "time over float32's": seconds[0] / seconds[1],
            "memory over the input": peak / X.nbytes,
        }

    return _gauge(
        "memory of `KMeans`, k=1024",
        f"a million embeddings in {dims} dimensions, {dtype}",
        load,
        measure,
        [at_most("inertia over float32's", 1.01)],
        targets=[at_most("memory over the input", 0.5)],
    )


def rows() -> Iterator[Row]:
    for k in (1024, 4096):
        yield _race_row(k, "low", 1)
        yield _race_row(k, "normal", 1.3)
    yield _constrained_row()
    yield _scan_row("tokens", tokens, 1024)
    for name in ("GPT-2", "MiniLM", "T5"):
        yield _scan_row(f"{name}'s words", partial(word_vectors, name), 256)
    yield _scan_row("tdt2-1000", tdt2_1000, 128)
    yield _cap_row(1024)
    for dtype, dims in [("float16", 128), ("uint8", 128), ("int8", 384)]:
        yield _short_row(dtype, dims)
