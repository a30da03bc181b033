"""Generated inputs of the benchmarks."""

from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from tests.datasets import ROOT, with_spectrum


@cache
def dense():
    """20000 x 4000 with singular values i^-0.5; kept on disk, as it takes a minute to make."""
    path = ROOT / ".cache" / "dense.npy"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, with_spectrum(20000, 4000, np.arange(1, 4001) ** -0.5, np.float32))
    return np.load(path)


@cache
def blobs():
    """500,000 points about 64 centres in 256 dimensions, 6.5 standard deviations apart."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((500_000, 256), np.float32)
    points *= 20
    points += rng.uniform(-10, 10, (64, 256)).astype(np.float32)[rng.integers(64, size=len(points))]
    return points


def _photographs():
    from sklearn.datasets import load_sample_images

    return load_sample_images().images


@cache
def pixels():
    """The 273,280 colours of a photograph that ships with scikit-learn."""
    return np.float32(_photographs()[0].reshape(-1, 3)) / 255


@cache
def patches(count=200_000):
    """Shuffled 8 x 8 colour squares, half from each of its two photographs."""
    from sklearn.feature_extraction.image import extract_patches_2d

    cut = partial(extract_patches_2d, patch_size=(8, 8), max_patches=count // 2, random_state=0)
    rows = np.concatenate(list(map(cut, _photographs()))).reshape(count, -1)
    return np.float32(np.random.default_rng(0).permutation(rows)) / 255


def _by_popularity(rng, kinds, exponent, count):
    popularity = np.arange(1, kinds + 1) ** -exponent
    return rng.choice(kinds, count, p=popularity / popularity.sum())


@cache
def embeddings(count=200_000, dims=384):
    """Unit vectors around 2,000 topics; the i-th direction's variance is 1 / i."""
    rng, deviations = np.random.default_rng(0), np.float32(np.arange(1, dims + 1) ** -0.5)
    topics = rng.standard_normal((2000, dims), np.float32) * deviations
    vectors = topics[_by_popularity(rng, len(topics), 0.7, count)]
    vectors += 0.9 * rng.standard_normal(vectors.shape, np.float32) * deviations
    vectors = vectors @ np.float32(np.linalg.qr(rng.standard_normal((dims, dims))).Q)
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


@cache
def cells():
    """Log counts of 2,000 genes in 100,000 cells of 40 types; kept on disk."""
    path = ROOT / ".cache" / "cells.npz"
    if path.exists():
        return sp.load_npz(path)
    rng, genes, batch, parts = np.random.default_rng(0), 2000, 10_000, []
    levels, markers = rng.normal(-2.8, 1.2, genes), rng.standard_normal((40, genes))
    types = levels + markers * (rng.random(markers.shape) < 0.08) * 1.3
    programmes = rng.standard_normal((30, genes)) * 0.15 / np.sqrt(np.arange(1, 31))[:, None]
    for _ in range(10):
        logs = types[_by_popularity(rng, len(types), 1.0, batch)]
        logs += rng.standard_normal((batch, len(programmes))) @ programmes
        logs += rng.normal(0, 0.3, (batch, 1))
        parts.append(sp.csr_array(np.float32(np.log1p(rng.poisson(np.exp(logs))))))
    path.parent.mkdir(exist_ok=True)
    sp.save_npz(path, whole := sp.vstack(parts, "csr"), compressed=False)
    return whole
