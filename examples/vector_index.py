"""A faiss IVF index built on our centres, and its recall: vector_index.py [VECTORS.npy]."""

import sys

import faiss
import numpy as np
from faiss.contrib.ivf_tools import add_preassigned
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import gpusketch as gs

QUERIES, NEIGHBOURS = 200, 10


def image_patches() -> np.ndarray:
    """Return 20,000 squares of a photograph, each less its own mean."""
    image = load_sample_image("china.jpg").astype(np.float32)
    patches = extract_patches_2d(image, (6, 6), max_patches=20_000, random_state=0)
    patches = patches.reshape(len(patches), -1)
    return patches - patches.mean(axis=1, keepdims=True)


def build_index(vectors: np.ndarray, lists: int) -> faiss.IndexIVFFlat:
    """Return an index of unit vectors in which no list is over twice the mean length."""
    cap = 2 * len(vectors) // lists
    model = gs.KMeans(lists, metric="cosine", max_cluster_size=cap, random_state=0).fit(vectors)
    quantizer = faiss.IndexFlatIP(vectors.shape[1])
    quantizer.add(model.cluster_centers_)
    index = faiss.IndexIVFFlat(quantizer, vectors.shape[1], lists, faiss.METRIC_INNER_PRODUCT)
    # `index.add` would search for each vector's list again, and would not keep to the cap.
    add_preassigned(index, vectors, model.labels_.astype(np.int64))
    return index


if __name__ == "__main__":
    rows = np.float32(np.load(sys.argv[1])) if len(sys.argv) > 1 else image_patches()
    rows = np.random.default_rng(0).permutation(rows)
    faiss.normalize_L2(rows)
    queries, vectors = rows[:QUERIES], rows[QUERIES:]
    index = build_index(vectors, round(len(vectors) ** 0.5))
    truth = faiss.knn(queries, vectors, NEIGHBOURS, faiss.METRIC_INNER_PRODUCT)[1]
    sizes = np.array([index.invlists.list_size(number) for number in range(index.nlist)])
    print(f"{index.nlist} lists, the longest {sizes.max() / sizes.mean():.2f} times the mean")
    for probes in (1, 4, 16):
        index.nprobe = probes
        found = index.search(queries, NEIGHBOURS)[1]
        recall = (found[:, :, None] == truth[:, None]).any(axis=1).mean()
        scanned = sizes[index.quantizer.search(queries, probes)[1]].sum(axis=1).mean() / len(
            vectors
        )
        print(f"nprobe={probes}: recall {recall:.1%}, scanning {scanned:.1%} of the vectors")
