"""The papers' data sets, read from $GPUSKETCH_DATA without gpusketch's own readers."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

ROOT = Path(__file__).parent.parent
KARATE_FILE = ROOT / "examples" / "karate.txt"
KARATE_LABELS = np.array(list("0010222011200011201010111111111111"), int)


def data_file(name):
    if not os.environ.get("GPUSKETCH_DATA"):
        pytest.skip("GPUSKETCH_DATA does not name the folder of public data sets")
    return Path(os.environ["GPUSKETCH_DATA"]) / name


def _graph(edges):
    names, ends = np.unique(edges, return_inverse=True)
    ends = tuple(ends.reshape(edges.shape).T.astype(np.int32))
    return sp.csr_array((np.ones(len(edges), np.float32), ends), (len(names),) * 2)


def karate():
    upper = _graph(np.loadtxt(KARATE_FILE, int))
    return (upper + upper.T).astype(np.float64)


@cache
def condmat():
    graph = _graph(np.loadtxt(data_file("graphs/ca-CondMat.txt.gz"), int))
    components = connected_components(graph)[1]
    largest = components == np.bincount(components).argmax()
    return graph[largest][:, largest]


@cache
def wiki_vote():
    return _graph(np.loadtxt(data_file("graphs/wiki-Vote.txt.gz"), int))


def gowalla():
    """The users' visits to places, and their later visits."""
    files = (data_file(f"matrices/gowalla_{part}.npz") for part in ("train", "test"))
    return tuple(sp.csr_array(sp.load_npz(file), dtype=np.float32) for file in files)


@cache
def actors():
    stored = scipy.io.loadmat(data_file("matrices/NotreDame_actors.mat"))["Problem"]["A"][0, 0]
    matrix = sp.csr_array(stored, dtype=np.float32)
    while True:
        rows, columns = (matrix.count_nonzero(axis=axis) >= 3 for axis in (1, 0))
        if rows.all() and columns.all():
            return matrix
        matrix = matrix[rows][:, columns]


@cache
def tdt2():
    from sklearn.preprocessing import normalize

    counts = scipy.io.loadmat(data_file("matrices/TDT2.mat"))["fea"]
    return sp.csr_array(normalize(counts.astype(np.float64)), dtype=np.float32)


@cache
def tdt2_1000():
    return tdt2() @ np.random.default_rng(0).standard_normal((tdt2().shape[1], 1000), np.float32)


@cache
def usps():
    with np.load(data_file("points/usps.npz")) as parts:
        return np.vstack([parts["X_train"], parts["X_test"]]).astype(np.float32)


def usps_digits():
    with np.load(data_file("points/usps.npz")) as parts:
        return np.concatenate([parts["y_train"], parts["y_test"]])


def tdt2_topics():
    return scipy.io.loadmat(data_file("matrices/TDT2.mat"))["gnd"].ravel()


@cache
def facebook():
    graph = _graph(
        np.loadtxt(data_file("graphs/musae_facebook_edges.csv.gz"), int, delimiter=",", skiprows=1)
    )
    upper = sp.triu(graph.maximum(graph.T), 1)
    return (upper + upper.T).tocsr()


def labelled_points(name):
    from sklearn.datasets import load_svmlight_file

    points, classes = load_svmlight_file(str(data_file(f"points/{name}.scale.gz")))
    return points.toarray(), classes


def with_spectrum(m, n, values, dtype=np.float64, seed=0):
    """A dense matrix with these singular values and random singular vectors."""
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in (m, n))
    return ((u * values) @ v.T).astype(dtype)
