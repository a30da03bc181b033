"""Point sets with planted clusters. Each function returns the points and their labels."""

import numpy as np
import scipy.sparse as sp
from sklearn.preprocessing import normalize


def planted_labels(rng, n, k, sizes):
    shares = {
        "equal": np.ones(k),
        "zipf": 1 / np.arange(1, k + 1),
        "rare": np.where(np.arange(k) < max(k // 2, 1), 1, 0.004),
    }[sizes]
    if sizes == "equal":
        return rng.permutation(n) % k
    return rng.permutation(np.r_[np.arange(k), rng.choice(k, n - k, p=shares / shares.sum())])


def blobs(rng, n, dims, k, apart, sizes="equal", tails=None):
    """A centre's nearest other is typically `apart` deviations away. `tails` is Student's t."""
    labels, centres = planted_labels(rng, n, k, sizes), rng.standard_normal((k, dims))
    if k > 1:
        norms = np.square(centres).sum(axis=1)
        squares = norms[:, None] + norms - 2 * centres @ centres.T
        centres *= apart / np.median(np.partition(squares, 1, axis=1)[:, 1]) ** 0.5
    noise = rng.standard_normal((n, dims), np.float32)
    if tails:
        noise /= np.sqrt(rng.chisquare(tails, (n, 1)) / tails)
    return centres.astype(np.float32)[labels] + noise, labels


def groups(rng, sizes, dims, apart):
    """Groups of exactly these sizes, each `apart` deviations from all others."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    corners = np.eye(len(sizes), max(dims, len(sizes))) * apart / 2**0.5
    return corners[labels] + rng.standard_normal((len(labels), corners.shape[1])), labels


def counts(rng, n, words, k, length, focus):
    """Documents that take the share `focus` of their words from their topic's own."""
    labels, zipf = planted_labels(rng, n, k, "equal"), 1 / np.arange(3, words + 3)
    drawn = rng.choice(words, (n, length), p=zipf / zipf.sum())
    topics = rng.permuted(np.tile(np.arange(words), (k, 1)), axis=1)
    drawn = np.where(rng.random(drawn.shape) < focus, topics[labels[:, None], drawn], drawn)
    places = np.repeat(np.arange(n, dtype=np.int32), length), drawn.ravel().astype(np.int32)
    return sp.csr_array((np.ones(drawn.size, np.float32), places), (n, words)), labels


def text(rng, *shape):
    X, labels = counts(rng, *shape)
    weights = np.log(len(labels) / (1 + X.count_nonzero(axis=0))).astype(np.float32)
    return sp.csr_array(normalize((X * weights).tocsr())), labels


def _altered(change):
    def apply(rng, X, labels):
        return change(rng, X).astype(X.dtype), labels

    return apply


def _sorted(rng, X, labels):
    order = np.lexsort((X[:, 0], labels))
    return X[order], labels[order]


def _periodic(rng, X, labels):
    """The clusters take turns, as in a table with a row per sensor and minute."""
    X, labels = _sorted(rng, X, labels)
    order = np.argsort(np.arange(len(X)) - np.searchsorted(labels, labels), kind="stable")
    return X[order], labels[order]


def _repeated(rng, X, labels):
    chosen = rng.integers(max(len(X) // 30, 1), size=len(X))
    return X[chosen], labels[chosen]


CHANGES = {
    "unscaled": _altered(lambda rng, X: X * 10 ** rng.uniform(-2, 2, X.shape[1])),
    "constant columns": _altered(lambda _, X: np.c_[X, np.full((len(X), 2), [0, 1e4])]),
    "offset": _altered(lambda rng, X: X + rng.uniform(0, 1e4, X.shape[1])),
    "tiny": _altered(lambda _, X: X * 1e-12),
    "rounded": _altered(lambda _, X: np.round(X)),
    "repeated": _repeated,
    "sorted": _sorted,
    "periodic": _periodic,
}
