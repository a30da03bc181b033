"""The benchmarks' inputs, apart from the public data sets in tests/datasets.py."""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
import scipy.sparse as sp

from examples.planted_graph import planted_graph
from tests.datasets import ROOT, with_spectrum

from .row import Unavailable

Array = np.ndarray
FOLDER = ROOT / ".cache" / "inputs"
_BERT_WORDS = "embeddings.word_embeddings.weight"
# Each model's repository on huggingface.co, and the name of its table of word vectors.
_MODELS = {
    "multilingual": ("sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2", _BERT_WORDS),
    "MiniLM": ("sentence-transformers/all-MiniLM-L6-v2", _BERT_WORDS),
    "GPT-2": ("distilbert/distilgpt2", "transformer.wte.weight"),
    "T5": ("google-t5/t5-small", "shared.weight"),
}


def stored(make: Callable[..., Any]) -> Callable[..., Any]:
    """Keep what a function returns on disk, so that each process need not make it again."""

    @wraps(make)
    def load(*arguments: Any) -> Any:
        key = hashlib.sha1(f"{inspect.getsource(make)}{arguments}".encode()).hexdigest()[:8]
        path = FOLDER / f"{make.__name__}-{key}.pickle"
        if not path.exists():
            FOLDER.mkdir(parents=True, exist_ok=True)
            with path.with_suffix(".part").open("wb") as file:
                pickle.dump(make(*arguments), file, protocol=5)
            path.with_suffix(".part").replace(path)
        with path.open("rb") as file:
            # An unpickled array lacks the huge pages and the usual dtype object of a user's own.
            return _as_new(pickle.load(file))

    return load


def _as_new(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_new, value))
    if sp.issparse(value):
        return sp.csr_array(_as_new((value.data, value.indices, value.indptr)), value.shape)
    return value.view(value.dtype.type).copy()


@stored
def dense(m: int = 20_000, n: int = 4000, dtype: type = np.float32) -> Array:
    """Return a matrix whose i-th singular value is i^-0.5."""
    return with_spectrum(m, n, np.arange(1, min(m, n) + 1) ** -0.5, dtype)


@stored
def blobs() -> Array:
    """Return 500,000 points about 64 centres in 256 dimensions, 6.5 standard deviations apart."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((500_000, 256), np.float32)
    points *= 20
    points += rng.uniform(-10, 10, (64, 256)).astype(np.float32)[blob_labels()]
    return points


def blob_labels() -> Array:
    return np.random.default_rng(1).integers(64, size=500_000)


def _photographs() -> list[Array]:
    from sklearn.datasets import load_sample_images

    return load_sample_images().images


def pixels() -> Array:
    """Return the 273,280 colours of a photograph that ships with scikit-learn."""
    return np.float32(_photographs()[0].reshape(-1, 3)) / 255


@stored
def patches(count: int = 200_000, side: int = 8) -> Array:
    """Return shuffled colour squares, half from each of scikit-learn's two photographs."""
    from sklearn.feature_extraction.image import extract_patches_2d

    cut = partial(
        extract_patches_2d, patch_size=(side, side), max_patches=count // 2, random_state=0
    )
    rows = np.concatenate(list(map(cut, _photographs()))).reshape(count, -1)
    return np.float32(np.random.default_rng(0).permutation(rows)) / 255


def _by_popularity(rng: np.random.Generator, kinds: int, exponent: float, count: int) -> Array:
    popularity = np.arange(1, kinds + 1) ** -exponent
    return rng.choice(kinds, count, p=popularity / popularity.sum())


@stored
def embeddings(count: int = 200_000, dims: int = 384) -> Array:
    """Return unit vectors around 2,000 topics; the i-th direction's variance is 1 / i."""
    rng, deviations = np.random.default_rng(0), np.float32(np.arange(1, dims + 1) ** -0.5)
    topics = rng.standard_normal((2000, dims), np.float32) * deviations
    vectors = topics[_by_popularity(rng, len(topics), 0.7, count)]
    vectors += 0.9 * rng.standard_normal(vectors.shape, np.float32) * deviations
    vectors = vectors @ np.float32(np.linalg.qr(rng.standard_normal((dims, dims))).Q)
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


@stored
def cells() -> Any:
    """Return log counts of 2,000 genes in 100,000 cells of 40 types."""
    rng, genes, batch, parts = np.random.default_rng(0), 2000, 10_000, []
    levels, markers = rng.normal(-2.8, 1.2, genes), rng.standard_normal((40, genes))
    types = levels + markers * (rng.random(markers.shape) < 0.08) * 1.3
    programmes = rng.standard_normal((30, genes)) * 0.15 / np.sqrt(np.arange(1, 31))[:, None]
    for _ in range(10):
        logs = types[_by_popularity(rng, len(types), 1.0, batch)]
        logs += rng.standard_normal((batch, len(programmes))) @ programmes
        logs += rng.normal(0, 0.3, (batch, 1))
        parts.append(sp.csr_array(np.float32(np.log1p(rng.poisson(np.exp(logs))))))
    return sp.vstack(parts, "csr")


def tokens() -> Array:
    """Return the 250,037 word vectors of a multilingual sentence model."""
    return word_vectors("multilingual")


@stored
def word_vectors(model: str) -> Array:
    """Return a language model's word vectors as unit rows."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    repository, table = _MODELS[model]
    try:
        path = hf_hub_download(repository, "model.safetensors")
    except OSError as error:
        raise Unavailable(f"{repository} cannot be downloaded: {error}") from error
    with safe_open(path, "np") as weights:
        vectors = np.float32(weights.get_tensor(table))
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


@stored
def graph(nodes: int, edges: int, community_size: int = 500) -> Any:
    return planted_graph(nodes, edges, community_size=community_size)


def small(dtype: type = np.float32) -> Array:
    """Return 1,000 points about 8 centres in 50 dimensions."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((1000, 50))
    return (noise + 0.5 * rng.standard_normal((8, 50))[np.arange(1000) % 8]).astype(dtype)
